// Package kinds describes each kind of record that feeds are made from.
//
// A kind has one [Description]. From it come the kind's topic, its place among the partitioner's inputs and the
// choices of --input, its write route and who may call that, what a source may map to it, and all of tideline import
// and tideline export but the reading of the index. No other package has a list of kinds.
//
// Three things are code, and need more than this package may import: what a viewer may write, which changes a record
// becomes, and how the index gives it back. Each is a switch over [Kind], which the linter holds to every case. The
// tests here hold the rest to the descriptions: openapi.yaml, the Avro schemas, the Go client and the manual.
package kinds

import "slices"

// A Kind is a kind of record, by its name. That is also the name of its topic without the prefix, the end of its
// route, the argument of tideline import, the stem of its file in an export, and the "into" of a source.
//
// A name that comes from outside becomes a Kind only through [Named].
type Kind string

// The kinds.
const (
	Activities Kind = "activities"
	Follows    Kind = "follows"
	Features   Kind = "features"
)

// descriptions has one for each kind, in the order in which help texts and messages list them.
var descriptions = []*Description{&activities, &follows, &features}

// All returns every kind.
func All() []Kind {
	all := make([]Kind, len(descriptions))
	for i, d := range descriptions {
		all[i] = d.Kind
	}
	return all
}

// Names returns the name of every kind.
func Names() []string {
	names := make([]string, len(descriptions))
	for i, d := range descriptions {
		names[i] = string(d.Kind)
	}
	return names
}

// Named returns the kind that has a name, if there is one.
func Named(name string) (Kind, bool) {
	if Kind(name).index() < 0 {
		return "", false
	}
	return Kind(name), true
}

func (k Kind) index() int {
	return slices.IndexFunc(descriptions, func(d *Description) bool { return d.Kind == k })
}

// Describe returns the kind's description, which the caller must not change.
func (k Kind) Describe() *Description { return descriptions[k.index()] }

// Topic returns the name of the kind's input topic, without the prefix.
func (k Kind) Topic() string { return string(k) }

// Path returns the path to which records of the kind are posted.
func (k Kind) Path() string { return "/v1/" + string(k) }

// Route returns the pattern of the route that takes records of the kind.
func (k Kind) Route() string { return "POST " + k.Path() }
