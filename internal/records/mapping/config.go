package mapping

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A List is the sources of one config. It is a flag, whose value is YAML.
type List []*Source

// Type names the flag's value in the help.
func (*List) Type() string { return "YAML" }

// String gives the help no default to show.
func (*List) String() string { return "" }

// Set adds the sources of a text.
func (l *List) Set(text string) error { return yaml.Unmarshal([]byte(text), l) }

// UnmarshalYAML implements [yaml.Unmarshaler].
func (l *List) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind != yaml.SequenceNode {
		return fmt.Errorf("line %d: sources takes a list", node.Line)
	}
	for _, item := range node.Content {
		if err := l.add(item); err != nil {
			return fmt.Errorf("the source at line %d: %w", item.Line, err)
		}
	}
	return nil
}

// Has reports whether one of the sources has a name.
func (l *List) Has(name string) bool {
	return slices.ContainsFunc(*l, func(s *Source) bool { return s.Name == name })
}

func (l *List) add(node *yaml.Node) error {
	config, err := decodeSourceConfig(node)
	if err != nil {
		return err
	}
	source, err := config.compile()
	if err != nil {
		return err
	}
	if l.Has(source.Name) {
		return fmt.Errorf("another is called %s; give each a name", source.Name)
	}
	*l = append(*l, source)
	return nil
}

// A sourceConfig is a source as it is written.
type sourceConfig struct {
	Name      string
	Topic     string
	Into      string
	Filter    string
	Fields    map[string]string
	Tombstone map[string]string
}

var sourceKeys = []string{"name", "topic", "into", "filter", "fields", "tombstone"}

func decodeSourceConfig(node *yaml.Node) (*sourceConfig, error) {
	if node.Kind == yaml.MappingNode {
		for pair := range slices.Chunk(node.Content, 2) {
			if key := pair[0].Value; !slices.Contains(sourceKeys, key) {
				return nil, fmt.Errorf("there is no key %q; the keys are %q", key, sourceKeys)
			}
		}
	}
	config := new(sourceConfig)
	if err := node.Decode(config); err != nil {
		return nil, errors.New("each key takes a text, and fields and tombstone take one for each field; " +
			"put quotes around an expression that starts with [ or {")
	}
	return config, nil
}

func (c *sourceConfig) compile() (_ *Source, err error) {
	if err := kafka.CheckPattern(c.Topic); err != nil {
		return nil, fmt.Errorf("topic: %w", err)
	}
	kind, ok := kinds.Named(c.Into)
	if !ok {
		return nil, fmt.Errorf("into: want one of %q", kinds.Names())
	}
	s := &Source{Name: cmp.Or(c.Name, defaultName(c.Topic)), Topic: c.Topic, Into: kind}
	if err := validate.CheckDocumentName(s.Name, ""); err != nil {
		return nil, err
	}
	if c.Filter != "" {
		s.filter, err = compile(c.Filter)
		if err != nil {
			return nil, fmt.Errorf("filter: %w", err)
		}
	}
	s.fields, err = compileTargets(kind, "fields", c.Fields)
	if err != nil {
		return nil, err
	}
	if c.Tombstone == nil {
		return s, nil
	}
	if kind.Describe().TombstoneRefusal != nil {
		return nil, fmt.Errorf("tombstone: %s can't be deleted by one", kind)
	}
	c.Tombstone["deleted"] = "true"
	s.tombstone, err = compileTargets(kind, "tombstone", c.Tombstone)
	return s, err
}

// defaultName makes "posts" of the pattern "*.posts".
func defaultName(pattern string) string {
	return strings.Trim(strings.ReplaceAll(pattern, "*", ""), "._-")
}

// compileTargets compiles the expressions under one key of a source, which has one for each path.
func compileTargets(kind kinds.Kind, key string, expressions map[string]string) ([]target, error) {
	fields := kind.Describe().Fields
	var targets []target
	for _, path := range slices.Sorted(maps.Keys(expressions)) {
		t, ok := targetAt(path, fields)
		groupIsGivenWhole := t.group != "" && expressions[t.group] != ""
		if !ok || groupIsGivenWhole {
			const advice = "give attrs and values whole, or member by member as in attrs.text"
			return nil, fmt.Errorf("%s: %s have no field %q, but %s; %s", key, kind, path, listFields(fields), advice)
		}
		var err error
		t.evaluate, err = compile(expressions[path])
		if err != nil {
			return nil, fmt.Errorf("%s.%s: %w", key, path, err)
		}
		targets = append(targets, t)
	}
	for _, field := range fields {
		if field.Required && expressions[field.Name] == "" {
			return nil, fmt.Errorf("%s: %s is required", key, field.Name)
		}
	}
	return targets, nil
}

// targetAt returns the target that a path such as "actor" or "attrs.text" names, if there is one.
func targetAt(path string, fields kinds.Fields) (target, bool) {
	name, member, hasMember := strings.Cut(path, ".")
	field, ok := fields.Named(name)
	if !hasMember {
		return target{name: name}, ok
	}
	return target{group: name, name: member}, ok && field.IsGroup()
}

// listFields puts the groups last, next to the advice on them that follows in the message.
func listFields(fields kinds.Fields) string {
	var names, groups []string
	for _, field := range fields {
		if field.IsGroup() {
			groups = append(groups, field.Name)
		} else {
			names = append(names, field.Name)
		}
	}
	return strings.Join(slices.Concat(names, groups), ", ")
}
