package index

import (
	"errors"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An activityEdit is the part of an edit that concerns one activity.
//
// The partitioner can't know what earlier versions of an activity were about.
// The actor's partition sees them all, so it is the activity's home: it owes
// the other entities the withdrawals, the deletes and the features.
type activityEdit struct {
	*edit
	activity entry.Key
	home     bool
	cell
	entry entry.Entry // The winning entry, if the state is filed.
}

func (e *edit) applyToActivity(changes []*Logged) error {
	return e.editActivity(changes[0].Activity, func(a *activityEdit) {
		for _, c := range changes {
			e.offset = c.Offset
			if c.Kind == change.Measured {
				a.measure(&c.Change)
			} else {
				a.contest(claim{stateOf[c.Kind], c.Version}, c.Entry)
			}
		}
	})
}

// editActivity loads an activity, lets decide change it, and writes the outcome.
func (e *edit) editActivity(activity entry.Key, decide func(*activityEdit)) error {
	key := appendActivityKey(make([]byte, 0, 96), e.ref, activity)
	value, err := e.reader.Get(key)
	if err != nil {
		return err
	}
	before, err := decodeCell(value)
	if err != nil {
		return corrupt(e.ref.Name, err)
	}
	actor, _ := activity.Split()
	a := activityEdit{edit: e, activity: activity, home: actor == e.ref.Name, cell: before}
	if before.state == filed {
		a.entry, err = a.entryOf(before)
		if err != nil {
			return err
		}
	}
	decide(&a)
	if err := a.refile(before); err != nil {
		return err
	}
	e.value = a.append(e.value[:0])
	switch {
	case a.empty():
		e.cells.Delete(key)
	case string(e.value) != value:
		e.cells.Put(key, e.value)
	default:
		return nil
	}
	e.relistOrphan(key, &before, &a.cell)
	return nil
}

func (a *activityEdit) entryOf(c cell) (entry.Entry, error) {
	editor, err := a.timeline(c.verb)
	if err != nil {
		return "", err
	}
	entry, err := editor.Get(entry.Position{Time: c.time, Key: a.activity})
	if err == nil && entry == "" {
		err = corrupt(a.ref.Name, errors.New("an activity is missing from its timeline"))
	}
	return entry, err
}

// refile makes the timelines agree with the cell, where they agreed with before.
func (a *activityEdit) refile(before cell) error {
	if before.state == filed && (a.state != filed || a.verb != before.verb || a.time != before.time) {
		editor, err := a.timeline(before.verb)
		if err != nil {
			return err
		}
		if err := editor.Remove(entry.Position{Time: before.time, Key: a.activity}); err != nil {
			return err
		}
	}
	if a.state != filed {
		return nil
	}
	editor, err := a.timeline(a.verb)
	if err != nil {
		return err
	}
	if len(a.features) > 0 {
		return editor.Put(a.entry.WithFeatures(a.features.values()))
	}
	return editor.Put(a.entry)
}

// contest sets a claim against the one that holds. The loser is retired.
func (a *activityEdit) contest(challenger claim, entry entry.Entry) {
	order := challenger.compare(a.claim)
	if order == 0 {
		return
	}
	loser := challenger
	lost := entry
	if order > 0 {
		loser = a.claim
		lost = a.entry
		a.claim = challenger
		a.entry = entry
		a.win(lost)
	}
	if loser.state == unknown {
		return
	}
	for _, other := range a.aboutOnly(lost, a.entry) {
		if a.state == deleted {
			a.send(&change.Change{Kind: change.Deleted, Entity: other, Activity: a.activity, Version: a.version})
		} else {
			a.send(&change.Change{Kind: change.Withdrawn, Entity: other, Activity: a.activity, Version: loser.version})
		}
	}
	a.retireClaim(loser)
}

// win follows a new claim through. previous is the entry that it replaces, if any.
func (a *activityEdit) win(previous entry.Entry) {
	switch a.state {
	case filed:
		f := a.entry.Fields()
		a.verb = f.Verb
		a.time = f.Time
		a.verbs[f.Verb]++
		if len(a.features) > 0 {
			a.forward(a.aboutOnly(a.entry, previous), a.features.versions()...)
		}
	case deleted:
		a.dropFeatures()
	default:
	}
}

func (a *activityEdit) measure(c *change.Change) {
	if a.state == deleted {
		a.retire(c)
		return
	}
	a.features = a.mergeFeatures(a.features, c)
	if a.features.holds(c.Version) {
		a.forward(a.aboutOnly(a.entry, ""), c.Version)
	}
}

// forget removes an activity with no trace, as retention does.
func (a *activityEdit) forget() {
	a.dropFeatures()
	if a.state != unknown {
		a.retireClaim(a.claim)
	}
	a.cell = cell{}
	a.entry = ""
}

func (a *activityEdit) dropFeatures() {
	a.retireFeatures(a.activity, a.features.versions())
	a.features = nil
}

func (a *activityEdit) retireClaim(c claim) {
	a.retire(&change.Change{Kind: kindOf[c.state], Entity: a.ref.Name, Activity: a.activity, Version: c.version})
}

// forward sends the features that the given versions hold to other entities.
func (a *activityEdit) forward(others []string, versions ...change.Version) {
	for _, other := range others {
		for _, version := range versions {
			values := entry.Features(entry.AppendFeatures(nil, a.features.valuesOf(version)))
			a.send(&change.Change{Kind: change.Measured, Entity: other, Activity: a.activity, Version: version, Features: values})
		}
	}
}

// aboutOnly returns the other entities in whose timelines filed is filed and
// except is not. Either may be "". Away from home there are none to look after.
func (a *activityEdit) aboutOnly(filed, except entry.Entry) []string {
	if !a.home || filed == "" {
		return nil
	}
	var kept entry.List
	if except != "" {
		kept = except.Fields().About
	}
	return slices.DeleteFunc(slices.Collect(filed.Fields().About.All()), func(other string) bool {
		return other == a.ref.Name || kept.Has(other)
	})
}
