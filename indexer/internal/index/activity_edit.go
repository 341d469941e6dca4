package index

import (
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An activity is filed in its actor's timeline, and a copy is filed in that of each entity that it is about. These
// entities lie in other partitions, and perhaps on other nodes. The partitioner writes all the copies of a version.
// But it has no state, so it can't know where earlier versions were filed. An edit may be about other entities than
// before, and a delete or a change of features names only the actor and the id.
//
// The actor's partition gets every version, so it is the activity's *home*. It sends the other entities what they
// can't learn from the partitioner. These changes are *follow-ups*, and they travel through the outbox:
//
//	when, at home                 each entity that…                        is sent
//	a filed version loses         it is about, and the winner is not       Withdrawn, with the loser's version
//	…and the winner is a delete   it is about                              Deleted, with the winner's version
//	features win                  the winning version is about             Measured, with the features' version
//	a filed version wins          it is about, and the one before was not  Measured, for each version that holds
//
// A version can lose by being replaced, or by arriving after a higher one. Both count, since in both cases the
// partitioner has filed its copies. So in whatever order the versions come, each copy that the winner does not replace
// is taken back.
//
// A follow-up is a change like any other, with a version that an input record gave. It may arrive before the copy that
// it concerns, or many times, and the outcome is the same. Away from home an activity is decided by the same rules,
// but sends nothing except its own tombstones. So a follow-up never causes another change.
//
// To take a copy back with Deleted is tempting. But a delete is final, and a later version may be about that entity
// again. A withdrawal beats only the version that it names, and lower ones.
//
// The price is a short delay. A copy can still be read after its original is gone, until the follow-up is applied.

// An activityEdit decides what the changes to one activity of one entity add up to.
//
// It only changes its own state and entry, and adds follow-ups to the outbox. entityEdit.loadActivity makes it, and
// entityEdit.storeActivity writes the outcome.
type activityEdit struct {
	key entry.Key
	// entity is the one that holds the activity: its actor, or one that it is about.
	entity string

	state activityState
	// entry is the winning version's, or "" unless the activity is filed.
	entry entry.Entry

	stored storedActivity

	// These two are the transaction's.
	outbox      *outboxEdit
	filedByVerb map[string]int
}

// A storedActivity is an activity as the store had it before the edit. It does not change.
type storedActivity struct {
	key   []byte
	value string
	state activityState
}

// revise sets a revision against the one that has won so far. content is its entry, or "" unless it is filed.
func (a *activityEdit) revise(incoming revision, content entry.Entry) {
	order := incoming.compare(a.state.winner)
	if order == 0 {
		return // It is a repeat of the winner. The two share a Kafka key, so a tombstone would remove both.
	}
	if order < 0 {
		a.discard(incoming, content)
		return
	}
	previous := a.state.winner
	previousContent := a.entry
	a.state.winner = incoming
	a.entry = content
	a.followWinner(previousContent)
	a.discard(previous, previousContent)
}

// followWinner brings the rest of the state in line with a new winner. previous is the entry that it replaces, if any.
func (a *activityEdit) followWinner(previous entry.Entry) {
	switch a.state.winner.status {
	case filed:
		fields := a.entry.Fields()
		a.state.verb = fields.Verb
		a.state.time = fields.Time
		a.filedByVerb[fields.Verb]++
		if len(a.state.features) > 0 {
			a.forwardFeatures(a.copiesOf(a.entry, previous), a.state.features.versions()...)
		}
	case deleted:
		a.dropFeatures()
	case withdrawn:
		// The features stay, since a later version may be filed here again.
	case absent:
		// It loses to every other status.
	}
}

// discard takes back the copies of a revision that has lost, and removes it from the topic.
func (a *activityEdit) discard(loser revision, content entry.Entry) {
	for _, other := range a.copiesOf(content, a.entry) {
		followUp := change.Change{Kind: change.Withdrawn, Entity: other, Activity: a.key, Version: loser.version}
		if a.state.winner.status == deleted {
			followUp.Kind = change.Deleted
			followUp.Version = a.state.winner.version
		}
		a.outbox.addChange(&followUp)
	}
	a.addTombstone(loser)
}

func (a *activityEdit) addTombstone(r revision) {
	if kind, ok := r.status.kind(); ok {
		a.outbox.addTombstone(&change.Change{Kind: kind, Entity: a.entity, Activity: a.key, Version: r.version})
	}
}

// setFeatures applies one version of the activity's features. The activity itself need not have arrived.
func (a *activityEdit) setFeatures(version change.Version, values entry.Features) {
	if a.state.winner.status == deleted {
		a.outbox.addFeatureTombstones(a.entity, a.key, version)
		return
	}
	merged, losers := a.state.features.merge(version, values)
	a.state.features = merged
	a.outbox.addFeatureTombstones(a.entity, a.key, losers...)
	if merged.holds(version) {
		a.forwardFeatures(a.copiesOf(a.entry, ""), version)
	}
}

// forwardFeatures sends other entities the features that the given versions hold.
func (a *activityEdit) forwardFeatures(others []string, versions ...change.Version) {
	for _, other := range others {
		for _, version := range versions {
			a.outbox.addChange(&change.Change{
				Kind:     change.Measured,
				Entity:   other,
				Version:  version,
				Activity: a.key,
				Features: entry.Features(a.state.features.encodeHeldBy(version)),
			})
		}
	}
}

func (a *activityEdit) dropFeatures() {
	a.outbox.addFeatureTombstones(a.entity, a.key, a.state.features.versions()...)
	a.state.features = nil
}

// erase removes the activity with no trace, here and in the topic. It sends its copies nothing, since an expiry
// reaches each partition by itself.
func (a *activityEdit) erase() {
	a.dropFeatures()
	a.addTombstone(a.state.winner)
	a.state = activityState{}
	a.entry = ""
}

// copiesOf returns the other entities that content is about, and except is not. Either may be "". Only the home looks
// after copies, so anywhere else there are none.
func (a *activityEdit) copiesOf(content, except entry.Entry) []string {
	if content == "" || !a.isHome() {
		return nil
	}
	var excepted entry.List
	if except != "" {
		excepted = except.Fields().About
	}
	about := slices.Collect(content.Fields().About.All())
	return slices.DeleteFunc(about, func(other string) bool { return other == a.entity || excepted.Has(other) })
}

func (a *activityEdit) isHome() bool {
	actor, _ := a.key.Split()
	return actor == a.entity
}
