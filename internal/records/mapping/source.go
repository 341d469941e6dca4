// Package mapping maps the records of a team's own topics onto activities, follows and features.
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
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Source is one mapping. Any number of goroutines may use it.
type Source struct {
	// Name goes into the id of an activity that is given none, so that two sources can share a topic.
	Name string
	// Topic may be a pattern. Into is one of [kafka.FeedInputs].
	Topic, Into string

	filter            expression // Nil for all records.
	fields, tombstone []field
}

// A field is one of the record that is made or, within a group such as attrs, one member of that.
type field struct {
	group, name string
	expression
}

func (f *field) String() string { return strings.TrimPrefix(f.group+"."+f.name, ".") }

// targets lists the fields of each kind: those that it must have, the others, and the groups.
var targets = map[string]struct{ required, optional, groups []string }{
	kafka.Activities: {[]string{"actor"}, strings.Fields("id verb time object about visibility countries deleted attrs"), []string{"attrs"}},
	kafka.Follows:    {[]string{"follower", "entity"}, []string{"relation", "deleted"}, nil},
	kafka.Features:   {[]string{"entity"}, []string{"id", "values"}, []string{"values"}},
}

// A List is the sources of one config. It is a flag, whose value is YAML.
type List []*Source

func (*List) Type() string   { return "YAML" } //nolint:revive // It is pflag's.
func (*List) String() string { return "" }

// Set adds the sources of a text.
func (l *List) Set(text string) error { return yaml.Unmarshal([]byte(text), l) }

// UnmarshalYAML implements [yaml.Unmarshaler].
func (l *List) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind != yaml.SequenceNode {
		return fmt.Errorf("line %d: sources takes a list", node.Line)
	}
	for _, item := range node.Content {
		s, err := parse(item)
		if err == nil && slices.ContainsFunc(*l, func(other *Source) bool { return other.Name == s.Name }) {
			err = fmt.Errorf("another is called %s; give each a name", s.Name)
		}
		if err != nil {
			return fmt.Errorf("the source at line %d: %w", item.Line, err)
		}
		*l = append(*l, s)
	}
	return nil
}

func parse(node *yaml.Node) (s *Source, err error) {
	var written struct {
		Name, Topic, Into, Filter string
		Fields, Tombstone         map[string]string
	}
	keys := strings.Fields("name topic into filter fields tombstone")
	for i := 0; i < len(node.Content) && node.Kind == yaml.MappingNode; i += 2 {
		if key := node.Content[i].Value; !slices.Contains(keys, key) {
			return nil, fmt.Errorf("there is no key %q; the keys are %q", key, keys)
		}
	}
	if node.Decode(&written) != nil {
		return nil, errors.New("each key takes a text, and fields and tombstone take one for each field; put quotes around an expression that starts with [ or {")
	}
	s = &Source{Name: cmp.Or(written.Name, strings.Trim(strings.ReplaceAll(written.Topic, "*", ""), "._-")), Topic: written.Topic, Into: written.Into}
	if err := kafka.CheckPattern(s.Topic); err != nil {
		return nil, fmt.Errorf("topic: %w", err)
	} else if _, ok := targets[s.Into]; !ok {
		return nil, fmt.Errorf("into: want one of %q", kafka.FeedInputs)
	} else if err := validate.CheckDocumentName(s.Name, ""); err != nil {
		return nil, err
	}
	if written.Filter != "" {
		s.filter, err = compile(written.Filter)
		if err != nil {
			return nil, fmt.Errorf("filter: %w", err)
		}
	}
	s.fields, err = s.compileFields("fields", written.Fields)
	if err != nil || written.Tombstone == nil {
		return s, err
	} else if s.Into == kafka.Features {
		return nil, errors.New("tombstone: features can't be deleted by one")
	}
	written.Tombstone["deleted"] = "true"
	s.tombstone, err = s.compileFields("tombstone", written.Tombstone)
	return s, err
}

func (s *Source) compileFields(key string, written map[string]string) (fields []field, err error) {
	target := targets[s.Into]
	for _, name := range slices.Sorted(maps.Keys(written)) {
		f := field{name: name}
		if group, member, ok := strings.Cut(name, "."); ok && slices.Contains(target.groups, group) && written[group] == "" {
			f = field{group: group, name: member}
		} else if all := slices.Concat(target.required, target.optional); !slices.Contains(all, name) {
			return nil, fmt.Errorf("%s: %s have no field %q, but %s; give attrs and values whole, or member by member as in attrs.text",
				key, s.Into, name, strings.Join(all, ", "))
		}
		f.expression, err = compile(written[name])
		if err != nil {
			return nil, fmt.Errorf("%s.%s: %w", key, name, err)
		}
		fields = append(fields, f)
	}
	for _, name := range target.required {
		if written[name] == "" {
			return nil, fmt.Errorf("%s: %s is required", key, name)
		}
	}
	return fields, nil
}

// Map returns the JSON that a record stands for, or nil if the source passes over it.
func (s *Source) Map(r *Record) ([]byte, error) {
	fields := s.fields
	if r.value == nil {
		fields = s.tombstone
		if fields == nil {
			return nil, nil
		}
	} else if passes, err := s.passes(r); !passes {
		return nil, err
	}
	made := make(map[string]any)
	for i := range fields {
		f := &fields[i]
		into := made
		v, err := f.expression(r)
		if err != nil {
			return nil, validate.Refuse(f.String(), "%v", err)
		} else if v == nil {
			continue
		}
		if f.group != "" {
			if made[f.group] == nil {
				made[f.group] = make(map[string]any)
			}
			into = made[f.group].(map[string]any)
		}
		into[f.name] = v
	}
	return validate.Marshal(made)
}

// passes takes a record that lacks a field which the filter reads as not matching, as a feed's filter does.
func (s *Source) passes(r *Record) (bool, error) {
	if s.filter == nil {
		return true, nil
	}
	v, err := s.filter(r)
	passes, ok := v.(bool)
	switch {
	case errors.As(err, new(missing)):
		return false, nil
	case err != nil:
		return false, validate.Refuse("filter", "%v", err)
	case !ok && v != nil:
		return false, validate.Refuse("filter", "gives neither true nor false")
	}
	return passes, nil
}
