//go:build synctests && !rocksdb

package simulation

import (
	"fmt"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/schemas"
)

// A version is what one write makes of an activity. No two have the same text.
type version struct {
	text       string
	time       time.Time
	about      []string
	visibility schemas.Visibility
	countries  []string
	deleted    bool
}

func (v version) String() string {
	if v.deleted {
		return "deleted"
	}
	return fmt.Sprint(v.text, " at ", v.time.Unix(), " about ", v.about, " ", v.visibility, " ", v.countries)
}

// An activity that is sent without an id has its text in that place, here.
type activityKey struct{ actor, id string }

type relationKey struct {
	kind     schemas.Relation
	follower string
	entity   string
}

// A model is all that the application has written to the feeds.
type model struct {
	activities map[activityKey]register[version]
	relations  map[relationKey]register[bool]
}

// A reading is one chain of pages.
type reading struct {
	viewer  string
	country string
	// timeline is the entity that is read, or empty for the viewer's feed.
	timeline string
	// span starts before time began where the read may be stale.
	span span
}

// A view answers questions about a reading either way: with all that is uncertain in favour of seeing, or against it.
type view struct {
	model      *model
	reading    reading
	isGenerous bool
}

// holds answers with what is possible if it is to be generous, and else with what is certain.
func (v view) holds(key relationKey, isGenerous bool) bool {
	values, mayBeUnwritten := v.model.relations[key].possible(v.reading.span)
	if isGenerous {
		return slices.Contains(values, true)
	}
	return !mayBeUnwritten && !slices.Contains(values, false)
}

func (v view) follows(entity string) bool {
	return v.holds(relationKey{schemas.Follows, v.reading.viewer, entity}, v.isGenerous)
}

func (v view) hides(entity string) bool {
	viewer := v.reading.viewer
	return v.holds(relationKey{schemas.Mutes, viewer, entity}, !v.isGenerous) ||
		v.holds(relationKey{schemas.Blocks, viewer, entity}, !v.isGenerous) ||
		v.holds(relationKey{schemas.Blocks, entity, viewer}, !v.isGenerous)
}

// reads reports whether a timeline is part of the reading.
func (v view) reads(timeline string) bool {
	if v.reading.timeline != "" {
		return timeline == v.reading.timeline && !v.hides(timeline)
	}
	return v.follows(timeline) && !v.hides(timeline)
}

// allows is "Who sees what" in docs/feeds.md.
func (v view) allows(actor string, a version) bool {
	switch {
	case actor == v.reading.viewer:
		return true
	case v.hides(actor), a.visibility == schemas.Private:
		return false
	case len(a.countries) > 0 && !slices.Contains(a.countries, v.reading.country):
		return false
	}
	return a.visibility != schemas.Followers || v.follows(actor)
}

// timelines returns those through which the reading gets to a version.
func (v view) timelines(actor string, a version) []string {
	if a.deleted || !v.allows(actor, a) {
		return nil
	}
	filedIn := append([]string{actor}, a.about...)
	return slices.DeleteFunc(filedIn, func(timeline string) bool { return !v.reads(timeline) })
}

// refute returns the guarantee that is broken if a reading has an activity with some text, or "" if none is.
func (m *model) refute(r reading, key activityKey, text string) guarantee {
	writes := m.activities[key]
	i := slices.IndexFunc(writes, func(w *write[version]) bool { return w.value.text == text })
	if i < 0 {
		return aWrite
	}
	seen := writes[i]
	timelines := view{m, r, true}.timelines(key.actor, seen.value)
	if len(timelines) == 0 {
		return whoSeesWhat
	}
	// Only the actor's timeline knows all versions. Another takes an outdated one until the follow-up withdraws it.
	isCopy := slices.ContainsFunc(timelines, func(timeline string) bool { return timeline != key.actor })
	if isCopy && seen.readable > r.span.start {
		return ""
	}
	isReadableDelete := func(w *write[version]) bool { return w.value.deleted && w.readable <= r.span.start }
	if slices.ContainsFunc(writes, isReadableDelete) {
		return aDelete
	}
	if !writes.mayRead(seen, r.span) {
		return readYourWrites
	}
	return ""
}

// requires reports whether a reading of all that is newest must have an activity. It must if there is one timeline
// that shows it to the viewer whichever of its versions is the current one.
func (m *model) requires(r reading, key activityKey) bool {
	writes := m.activities[key]
	versions, mayBeUnwritten := writes.possible(r.span)
	mayBeDeleted := slices.ContainsFunc(writes, func(w *write[version]) bool {
		return w.value.deleted && w.sent <= r.span.end
	})
	if mayBeUnwritten || mayBeDeleted || m.mayMove(r, key) {
		return false
	}
	strict := view{m, r, false}
	common := strict.timelines(key.actor, versions[0])
	for _, other := range versions[1:] {
		own := strict.timelines(key.actor, other)
		common = slices.DeleteFunc(common, func(timeline string) bool { return !slices.Contains(own, timeline) })
	}
	return len(common) > 0
}

// mayMove reports whether a reading may meet an activity at two times, and so get it twice or not at all.
func (m *model) mayMove(r reading, key activityKey) bool {
	writes := m.activities[key]
	times := make(map[time.Time]bool)
	for _, w := range writes {
		mayShow := writes.mayRead(w, r.span) || w.readable > r.span.start
		if mayShow && !w.value.deleted {
			times[w.value.time] = true
		}
	}
	return len(times) > 1
}
