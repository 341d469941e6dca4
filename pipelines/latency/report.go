package latency

import (
	"maps"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// A report is the answer to a query. It shares nothing with the summaries, so it can be used outside their task.
type report struct {
	flow.Report
	// total is what the figures were taken from, for any other percentile.
	total aggregate
}

// reports returns a report of each flow, over the windows that end after a time.
func (ss *summaries) reports(since time.Time) []*report {
	reports := []*report{}
	for _, name := range slices.Sorted(maps.Keys(ss.flows)) {
		reports = append(reports, ss.report(name, since, nil))
	}
	return reports
}

// report covers the windows of a flow that end after a time, and in them the events that have the wanted dimensions.
func (ss *summaries) report(name string, since time.Time, wanted map[string]string) *report {
	result := &report{Report: flow.Report{Flow: name, Series: []flow.Point{}}}
	groups := make(aggregates)
	windows := ss.flows[name]
	for _, start := range slices.Sorted(maps.Keys(windows)) {
		s := windows[start]
		if !s.End.After(since) {
			continue
		}
		total := s.total(wanted)
		result.total.merge(total)
		result.Series = append(result.Series, flow.Point{Time: s.Start, Figures: total.figures()})
		for dimensions, counts := range s.Aggregates {
			if dimensions != "" && hasDimensions(dimensions, wanted) {
				groups.of(dimensions).merge(counts)
			}
		}
	}
	for _, dimensions := range slices.Sorted(maps.Keys(groups)) {
		group := flow.Group{Values: decodeDimensions(dimensions), Figures: groups[dimensions].figures()}
		result.Dimensions = append(result.Dimensions, group)
	}
	result.Figures = result.total.figures()
	return result
}

// total adds up the aggregates that have all the wanted dimensions.
func (s *summary) total(wanted map[string]string) *aggregate {
	sum := new(aggregate)
	for dimensions, counts := range s.Aggregates {
		if hasDimensions(dimensions, wanted) {
			sum.merge(counts)
		}
	}
	return sum
}

func hasDimensions(encoded string, wanted map[string]string) bool {
	if len(wanted) == 0 {
		return true
	}
	dimensions := decodeDimensions(encoded)
	for name, value := range wanted {
		if dimensions[name] != value {
			return false
		}
	}
	return true
}
