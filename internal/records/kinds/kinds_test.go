package kinds

import (
	"go/ast"
	"go/parser"
	"go/token"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tideline-feed/tideline/schemas"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what string, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func forEachKind(t *testing.T, test func(*testing.T, *Description)) {
	for _, kind := range All() {
		t.Run(string(kind), func(t *testing.T) { test(t, kind.Describe()) })
	}
}

func parsedExample(t *testing.T, d *Description) any {
	t.Helper()
	record, err := d.Parse([]byte(d.Example), time.Now())
	must(t, err)
	return record
}

func TestEveryConstantHasADescription(t *testing.T) {
	file, err := parser.ParseFile(token.NewFileSet(), "kinds.go", nil, 0)
	must(t, err)
	var declared []string
	for node := range ast.Preorder(file) {
		constant, ok := node.(*ast.ValueSpec)
		if !ok {
			continue
		}
		if typeName, ok := constant.Type.(*ast.Ident); ok && typeName.Name == "Kind" {
			name, err := strconv.Unquote(constant.Values[0].(*ast.BasicLit).Value)
			must(t, err)
			declared = append(declared, name)
		}
	}
	equal(t, "the kinds in descriptions", declared, Names())
}

func TestOnlyTheExactNameOfAKindIsKnown(t *testing.T) {
	for name, want := range map[string]Kind{"follows": Follows, "Follows": "", "follow": "", "timelines": "", "": ""} {
		if got, ok := Named(name); got != want || ok != (want != "") {
			t.Errorf("Named(%q) = %q, %v", name, got, ok)
		}
	}
}

func TestADescriptionIsComplete(t *testing.T) {
	forEachKind(t, func(t *testing.T, d *Description) {
		if d.Plural == "" {
			t.Error("it has no Plural")
		}
		if !slices.ContainsFunc(d.Fields, func(f Field) bool { return f.Required }) {
			t.Error("no field is required, so import could not find a table's header")
		}
		takesTombstones := d.TombstoneKey != ""
		if takesTombstones == (d.TombstoneRefusal != nil) {
			t.Fatal("it needs either TombstoneKey or TombstoneRefusal")
		}
		if !takesTombstones {
			return
		}
		if _, err := d.Parse([]byte(d.TombstoneKey), time.Now()); err != nil {
			t.Errorf("its TombstoneKey is refused: %v", err)
		}
		if _, ok := d.Fields.Named("deleted"); !ok {
			t.Error(`it has no field "deleted" for a source's tombstone to set`)
		}
	})
}

// A later release must give a row the same id, or importing a file again would double it.
func TestAnActivitysIDComesFromItsContentAlone(t *testing.T) {
	for row, want := range map[string]string{
		`{"actor":"4177","object":"78817","time":"1457254543","verb":"c2q"}`:            "7195d27765c4f5acf711",
		`{"verb":"c2q","time":"2016-03-06T09:55:43+01:00","actor":4177,"object":78817}`: "7195d27765c4f5acf711",
		`{"actor":"4177","id":"its own"}`:                                               "its own",
	} {
		record, err := Activities.Describe().ParseWithID([]byte(row), time.Now())
		must(t, err)
		equal(t, row, want, record.(schemas.Activity).ID)
	}
}
