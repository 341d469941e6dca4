package schemaregistry

import (
	"fmt"

	"github.com/twmb/franz-go/pkg/sr"
)

// maxReferences bounds the schemas that one schema refers to, directly or not.
const maxReferences = 200

// resolveReferences returns the texts of all the schemas that some references lead to, each after those that it needs.
func resolveReferences(
	references []sr.SchemaReference, find func(sr.SchemaReference) (sr.Schema, error),
) ([]string, error) {
	r := resolver{find: find, seen: make(map[sr.SchemaReference]bool)}
	if err := r.visit(references); err != nil {
		return nil, err
	}
	return r.texts, nil
}

// A resolver walks through references, depth first.
type resolver struct {
	find  func(sr.SchemaReference) (sr.Schema, error)
	seen  map[sr.SchemaReference]bool
	texts []string
}

func (r *resolver) visit(references []sr.SchemaReference) error {
	for _, reference := range references {
		if r.seen[reference] {
			continue
		}
		r.seen[reference] = true
		if len(r.seen) > maxReferences {
			return fmt.Errorf("it has more than %d references", maxReferences)
		}
		found, err := r.find(reference)
		if err != nil {
			return fmt.Errorf("version %d of %q: %w", reference.Version, reference.Subject, err)
		}
		if err := r.visit(found.References); err != nil {
			return err
		}
		r.texts = append(r.texts, found.Schema)
	}
	return nil
}
