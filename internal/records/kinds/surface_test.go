package kinds

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/tideline-feed/tideline"
	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/schemas"
)

// These tests hold what users see of a kind, and no description can generate, to the descriptions.

// goType returns the kind's type in package schemas. Its schemas in Avro and in openapi.yaml have the same name.
func goType(t *testing.T, d *Description) reflect.Type {
	t.Helper()
	return reflect.TypeOf(parsedExample(t, d))
}

func hasTheFields(t *testing.T, what string, d *Description, names []string) {
	t.Helper()
	want := d.Fields.Names()
	slices.Sort(want)
	slices.Sort(names)
	equal(t, "the fields of "+what, want, names)
}

func TestTheGoTypeHasTheFields(t *testing.T) {
	forEachKind(t, func(t *testing.T, d *Description) {
		record := goType(t, d)
		equal(t, "the package of its type", reflect.TypeFor[schemas.Activity]().PkgPath(), record.PkgPath())
		var names []string
		for field := range record.Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			names = append(names, name)
		}
		hasTheFields(t, record.String(), d, names)
	})
}

func TestTheAvroSchemaHasTheFields(t *testing.T) {
	forEachKind(t, func(t *testing.T, d *Description) {
		name := goType(t, d).Name()
		file := strings.ToLower(name) + ".avsc"
		text, err := schemas.Files.ReadFile(file)
		must(t, err)
		var schema struct {
			Name   string
			Fields []struct{ Name string }
		}
		must(t, json.Unmarshal(text, &schema))
		equal(t, "the name in "+file, name, schema.Name)
		var names []string
		for _, field := range schema.Fields {
			names = append(names, field.Name)
		}
		hasTheFields(t, file, d, names)
	})
}

// openAPI is the part of openapi.yaml that speaks of kinds.
type openAPI struct {
	Paths map[string]struct {
		Parameters []parameter
		Post       struct {
			Parameters  []parameter
			RequestBody map[string]any `yaml:"requestBody"`
		}
	}
	Components struct {
		Schemas map[string]struct {
			Required   []string
			Properties map[string]any
		}
	}
}

type parameter struct {
	Name   string
	Schema struct{ Enum []string }
}

func readOpenAPI(t *testing.T) (spec openAPI) {
	must(t, yaml.Unmarshal([]byte(tideline.OpenAPI), &spec))
	return spec
}

func TestOpenAPIHasTheRouteAndTheFields(t *testing.T) {
	spec := readOpenAPI(t)
	forEachKind(t, func(t *testing.T, d *Description) {
		name := goType(t, d).Name()
		body := fmt.Sprint(spec.Paths[d.Kind.Path()].Post.RequestBody)
		if !strings.Contains(body, "#/components/schemas/"+name) {
			t.Errorf("openapi.yaml has no route %s that takes the schema %s", d.Kind.Route(), name)
		}
		schema := spec.Components.Schemas[name]
		var names []string
		for property := range schema.Properties {
			names = append(names, property)
		}
		hasTheFields(t, name+" in openapi.yaml", d, names)
		for _, field := range d.Fields {
			if !field.IsGroup() && field.Required != slices.Contains(schema.Required, field.Name) {
				t.Errorf("openapi.yaml disagrees on whether %s is required", field.Name)
			}
		}
	})
}

func TestOpenAPIOffersEveryKindForExport(t *testing.T) {
	operations := readOpenAPI(t).Paths["/v1/admin/nodes/{node}/{operation}"]
	var offered []string
	for _, p := range slices.Concat(operations.Parameters, operations.Post.Parameters) {
		if p.Name == "kind" {
			offered = p.Schema.Enum
		}
	}
	equal(t, "the values of the parameter kind", Names(), offered)
}

func TestTheGoClientPostsToTheRoute(t *testing.T) {
	forEachKind(t, func(t *testing.T, d *Description) {
		routes := make(chan string, 1)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			routes <- r.Method + " " + r.URL.Path
			fmt.Fprint(w, "{}")
		}))
		defer server.Close()

		name := "Post" + strings.ToUpper(string(d.Kind[:1])) + string(d.Kind[1:])
		method := reflect.ValueOf(&client.Client{URL: server.URL}).MethodByName(name)
		if !method.IsValid() {
			t.Fatalf("the client has no method %s", name)
		}
		results := method.Call([]reflect.Value{reflect.ValueOf(t.Context()), reflect.ValueOf(parsedExample(t, d))})
		if failure := results[len(results)-1]; !failure.IsNil() || len(routes) == 0 {
			t.Fatalf("%s sent %d requests, and returned %v", name, len(routes), failure)
		}
		equal(t, "the route of "+name, d.Kind.Route(), <-routes)
	})
}

func TestTheManualNamesTheTopicAndTheRoute(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/producing.md")
	must(t, err)
	for _, kind := range All() {
		row := fmt.Sprintf("| `tideline.%s` | `%s` |", kind.Topic(), kind.Route())
		if !strings.Contains(string(manual), row) {
			t.Errorf("docs/producing.md has no row with %s", row)
		}
	}
}
