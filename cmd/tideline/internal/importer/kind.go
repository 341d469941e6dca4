package importer

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// A Kind is what the rows of a file are.
type Kind struct {
	Name string
	// fields are those of the record. The first required of them must have a column.
	fields   []string
	required int
	// rest is the member that takes the other columns, or "" to leave them beside the fields.
	rest string
	load func(context.Context, *Importer, string, *file, rows) error
}

// Kinds lists what can be imported.
var Kinds = []Kind{
	{
		Name:     "activities",
		fields:   []string{"actor", "id", "verb", "time", "object", "about", "visibility", "countries", "attrs", "deleted"},
		required: 1,
		load: load(parseActivity, func(c *client.Client, ctx context.Context, list ...schemas.Activity) error {
			_, err := c.PostActivities(ctx, list...)
			return err
		}),
	},
	{
		Name:     "follows",
		fields:   []string{"follower", "entity", "relation", "deleted"},
		required: 2,
		load:     load(timeless(validate.Follow), (*client.Client).PostFollows),
	},
	{
		Name:     "features",
		fields:   []string{"entity", "id", "values"},
		required: 1,
		rest:     "values",
		load:     load(timeless(validate.Features), (*client.Client).PostFeatures),
	},
	{
		Name:     "presence",
		fields:   []string{"member", "hidden"},
		required: 2,
		load:     load(timeless(parseChoice), postChoices),
	},
}

// parseChoice reads a member's choice to hide or to show. Without one, the row would bring them online.
func parseChoice(data []byte) (schemas.Heartbeat, error) {
	h, err := validate.Heartbeat(data)
	if err == nil && h.Hidden == nil {
		err = validate.Refuse("hidden", "is required, as true or false")
	}
	return h, err
}

//nolint:revive // The client comes before the context, as in the methods that post the other kinds.
func postChoices(c *client.Client, ctx context.Context, choices ...schemas.Heartbeat) error {
	if len(choices) == 0 {
		return nil
	}
	body, err := validate.Marshal(choices)
	if err != nil {
		return err
	}
	return c.Do(ctx, http.MethodPost, "/v1/heartbeats", body, nil)
}

func timeless[T any](parse func([]byte) (T, error)) func([]byte, time.Time) (T, error) {
	return func(data []byte, _ time.Time) (T, error) { return parse(data) }
}

// A Mapping names the column of each field that isn't in the column of its own name.
type Mapping map[string]string

// ParseMapping reads pairs of the form field=column.
func (k Kind) ParseMapping(pairs []string) (Mapping, error) {
	m := make(Mapping)
	for _, pair := range pairs {
		field, column, _ := strings.Cut(pair, "=")
		field = fold(field)
		column = strings.TrimSpace(column)
		switch {
		case column == "":
			return nil, fmt.Errorf("--map %q: want field=column", pair)
		case !slices.Contains(k.fields, field):
			return nil, fmt.Errorf("--map %q: the field comes first, and those of %s are %s", pair, k.Name, strings.Join(k.fields, ", "))
		case m[field] != "":
			return nil, fmt.Errorf("--map names %s twice", field)
		}
		m[field] = column
	}
	return m, nil
}

// fold makes "Unix Time", "unix-time" and "unix_time" the same name.
func fold(name string) string {
	words := strings.FieldsFunc(trim(name), func(r rune) bool { return r == '_' || r == '-' || unicode.IsSpace(r) })
	return strings.ToLower(strings.Join(words, "_"))
}

// squeeze makes "unixTime" the same too.
func squeeze(name string) string { return strings.ReplaceAll(fold(name), "_", "") }

// fieldsOf returns the fields that a column fills. With none, it is one of the rest.
func (k Kind) fieldsOf(column string, m Mapping) (fields []string) {
	squeezed, lower := squeeze(column), strings.ToLower(trim(column)) // A member called _id is not the id.
	for _, field := range k.fields {
		if mapped, ok := m[field]; ok && squeeze(mapped) == squeezed || !ok && field == lower {
			fields = append(fields, field)
		}
	}
	return fields
}

// attribute returns the name for a column that fills no field. It can have a field's if another is mapped to that.
func (k Kind) attribute(column string) string {
	if slices.Contains(k.fields, strings.ToLower(column)) {
		return "source_" + column
	}
	return column
}

// destination says what a cell becomes.
func (f *file) destination(c cell) string {
	switch k := f.kind; {
	case c.fields != nil:
		return strings.Join(c.fields, ", ")
	case f.ignores(c.column):
	case k.rest != "":
		return k.rest + "." + c.column
	case slices.Contains(k.fields, "attrs"):
		return "attrs." + k.attribute(c.column)
	}
	return "nothing"
}
