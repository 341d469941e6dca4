package importer

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/tideline-feed/tideline/internal/records/kinds"
)

// A Mapping names the column of each field that isn't in the column of its own name.
type Mapping map[string]string

// ParseMapping reads pairs of the form field=column.
func (k Kind) ParseMapping(pairs []string) (Mapping, error) {
	mapping := make(Mapping)
	for _, pair := range pairs {
		field, column, _ := strings.Cut(pair, "=")
		field = snakeCase(field)
		column = strings.TrimSpace(column)
		_, isField := k.fields.Named(field)
		switch {
		case column == "":
			return nil, fmt.Errorf("--map %q: want field=column", pair)
		case !isField:
			names := strings.Join(k.fields.Names(), ", ")
			return nil, fmt.Errorf("--map %q: the field comes first, and those of %s are %s", pair, k.Name, names)
		case mapping[field] != "":
			return nil, fmt.Errorf("--map names %s twice", field)
		}
		mapping[field] = column
	}
	return mapping, nil
}

// trim takes off white space, the byte-order marks that are left where files have been joined, and DOS's end of file.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' || r == '\x1a' })
}

// snakeCase makes "unix_time" of "Unix Time" and of "unix-time".
func snakeCase(name string) string {
	words := strings.FieldsFunc(trim(name), func(r rune) bool { return r == '_' || r == '-' || unicode.IsSpace(r) })
	return strings.ToLower(strings.Join(words, "_"))
}

// looseName is what the spellings of one column have in common, "unixTime" among them.
func looseName(column string) string { return strings.ReplaceAll(snakeCase(column), "_", "") }

// columnRules say where in a record each column goes. A column is a table's, or a member of an object.
//
// It fills the field of its own name, unless the mapping gives that field another column, and each field that the
// mapping gives it to. A column that fills no field is an extra. An extra is left out if it is ignored. Otherwise it
// goes into the kind's group of numbers, if there is one, or else beside the fields.
type columnRules struct {
	fields kinds.Fields
	// mapped has the loose name of the column of each field that is mapped, and ignored those to leave out.
	mapped  map[string]string
	ignored []string
	// numbersGroup is the name of the kind's group of numbers, if it has one.
	numbersGroup string
}

func newColumnRules(kind Kind, options *Options) columnRules {
	rules := columnRules{fields: kind.fields, mapped: make(map[string]string)}
	for field, column := range options.Mapping {
		rules.mapped[field] = looseName(column)
	}
	for _, column := range options.Ignore {
		rules.ignored = append(rules.ignored, looseName(column))
	}
	if group, ok := kind.fields.OfType(kinds.Numbers); ok {
		rules.numbersGroup = group.Name
	}
	return rules
}

// fieldsOf returns the fields that a column fills.
//
// A name that the user has typed is compared loosely. A field's own name must match but for its letter case, since a
// member called _id is not the id.
func (c *columnRules) fieldsOf(column string) kinds.Fields {
	lowerCase := strings.ToLower(trim(column))
	loose := ""
	if len(c.mapped) > 0 {
		loose = looseName(column) // It is costly, and this runs for each member of each object.
	}
	var filled kinds.Fields
	for _, field := range c.fields {
		fills := field.Name == lowerCase
		if mappedColumn, isMapped := c.mapped[field.Name]; isMapped {
			fills = mappedColumn == loose
		}
		if fills {
			filled = append(filled, field)
		}
	}
	return filled
}

// filledBy returns the names of the fields that a header has a column for.
func (c *columnRules) filledBy(header []string) map[string]bool {
	filled := make(map[string]bool)
	for _, column := range header {
		for _, field := range c.fieldsOf(column) {
			filled[field.Name] = true
		}
	}
	return filled
}

func (c *columnRules) hasAllRequired(filled map[string]bool) bool {
	return !slices.ContainsFunc(c.fields, func(f kinds.Field) bool { return f.Required && !filled[f.Name] })
}

func (c *columnRules) ignores(column string) bool {
	return len(c.ignored) > 0 && slices.Contains(c.ignored, looseName(column))
}

// extraName returns the name under which an extra goes beside the fields. An extra can have a field's name, when the
// mapping gives that field another column, and then it needs a new one.
func (c *columnRules) extraName(column string) string {
	if _, isField := c.fields.Named(strings.ToLower(column)); isField {
		return "source_" + column
	}
	return column
}

// destination tells the user where a column ends up. The kind's parser moves what is beside the fields into its
// attributes, or drops it if there are none.
func (c *columnRules) destination(col column) string {
	attributes, hasAttributes := c.fields.OfType(kinds.Attributes)
	switch {
	case len(col.fields) > 0:
		return strings.Join(col.fields.Names(), ", ")
	case c.ignores(col.name):
		return "nothing"
	case c.numbersGroup != "":
		return c.numbersGroup + "." + col.name
	case hasAttributes:
		return attributes.Name + "." + c.extraName(col.name)
	default:
		return "nothing"
	}
}
