package avro

import (
	"fmt"
	"slices"
	"strings"

	twmb "github.com/twmb/avro"
)

// A shape is a schema as a graph, in which a name has been replaced by what it names.
type shape struct {
	kind, logical string
	// name is how goavro tells it from the other branches of a union.
	name string
	// parts are a record's fields, a union's branches, or the one shape of an array's or a map's items.
	parts       []*shape
	fields      []string
	size, scale int
}

// shapes are the named ones so far, by their full names.
type shapes map[string]*shape

// of returns the shape of a schema that stands in the given namespace.
func (named shapes) of(n *twmb.SchemaNode, namespace string) (*shape, error) {
	s := &shape{kind: n.Type, logical: n.LogicalType, name: n.Type, size: n.Size, scale: n.Scale}
	var parts []twmb.SchemaNode
	switch n.Type {
	case "null", "boolean", "int", "long", "float", "double", "bytes", "string":
	case "array":
		parts = append(parts, *n.Items)
	case "map":
		parts = append(parts, *n.Values)
	case "union":
		parts = n.Branches
	case "record", "error", "enum", "fixed":
		s.name = fullName(n.Name, n.Namespace)
		named[s.name] = s // Before its fields, which may refer to it.
		namespace = namespaceOf(s.name)
		for _, f := range n.Fields {
			parts = append(parts, f.Type)
			s.fields = append(s.fields, f.Name)
		}
	default:
		return named.find(n.Type, namespace)
	}
	for i := range parts {
		part, err := named.of(&parts[i], namespace)
		if err != nil {
			return nil, err
		}
		s.parts = append(s.parts, part)
	}
	return s, nil
}

func (named shapes) find(name, namespace string) (*shape, error) {
	if s := named[fullName(name, namespace)]; s != nil {
		return s, nil
	}
	if s := named[name]; s != nil {
		return s, nil
	}
	return nil, fmt.Errorf("the type %q is used before it is defined", name)
}

func namespaceOf(name string) string { return name[:max(strings.LastIndexByte(name, '.'), 0)] }

func fullName(name, namespace string) string {
	if namespace == "" || strings.Contains(name, ".") {
		return name
	}
	return namespace + "." + name
}

// branch returns a union's branch by its name, or nil.
func (s *shape) branch(name string) *shape {
	if i := slices.IndexFunc(s.parts, func(part *shape) bool { return part.name == name }); i >= 0 {
		return s.parts[i]
	}
	return nil
}
