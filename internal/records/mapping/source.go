// Package mapping maps the records of a team's own topics onto Tideline's kinds of record.
//
// A source turns a record into the JSON that a producer of Tideline's own records could have sent. That JSON is then
// validated like any other, so a mapping can make nothing that a producer can't.
package mapping

import (
	"errors"
	"time"

	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Source is one mapping. It never changes, so any number of goroutines may use it.
type Source struct {
	// Name goes into the id of an activity that is given none, so that two sources can share a topic.
	Name string
	// Topic may be a pattern with *.
	Topic string
	Into  kinds.Kind

	// filter is nil if the source takes all records.
	filter expression
	// fields are for a record that has a value, and tombstone for one that has none.
	fields    []target
	tombstone []target
}

// A target is what one expression sets: a field of the record that is made, or a member of a group such as attrs.
type target struct {
	// group is empty for a field.
	group    string
	name     string
	evaluate expression
}

// path returns the target's name as a source writes it.
func (t *target) path() string {
	if t.group == "" {
		return t.name
	}
	return t.group + "." + t.name
}

func (t *target) set(record map[string]any, value any) {
	if t.group == "" {
		record[t.name] = value
		return
	}
	group, ok := record[t.group].(map[string]any)
	if !ok {
		group = make(map[string]any)
		record[t.group] = group
	}
	group[t.name] = value
}

// Map returns the JSON that a record stands for, or nil if the source passes over it.
func (s *Source) Map(r *Record) ([]byte, error) {
	if r.isTombstone() {
		if s.tombstone == nil {
			return nil, nil
		}
		return build(s.tombstone, r)
	}
	matches, err := s.matches(r)
	if err != nil || !matches {
		return nil, err
	}
	return build(s.fields, r)
}

// matches takes a record that lacks a field which the filter reads as not matching, as a feed's filter does.
func (s *Source) matches(r *Record) (bool, error) {
	if s.filter == nil {
		return true, nil
	}
	result, err := s.filter(r)
	if _, lacksField := errors.AsType[missingFieldError](err); lacksField {
		return false, nil
	}
	if err != nil {
		return false, validate.Refuse("filter", "%v", err)
	}
	matches, isBoolean := result.(bool)
	if !isBoolean && result != nil {
		return false, validate.Refuse("filter", "gives neither true nor false")
	}
	return matches, nil
}

// build leaves out each target whose expression gives null.
func build(targets []target, r *Record) ([]byte, error) {
	record := make(map[string]any)
	for i := range targets {
		t := &targets[i]
		value, err := t.evaluate(r)
		if err != nil {
			return nil, validate.Refuse(t.path(), "%v", err)
		}
		if value != nil {
			t.set(record, value)
		}
	}
	return validate.Marshal(record)
}

// Preview is [Source.Map], with the result validated and given its defaults as a partitioner would.
func (s *Source) Preview(r *Record, now time.Time) ([]byte, error) {
	mapped, err := s.Map(r)
	if mapped == nil || err != nil {
		return nil, err
	}
	parsed, err := s.Into.Describe().Parse(mapped, now)
	if err != nil {
		return nil, err
	}
	return validate.Marshal(parsed)
}
