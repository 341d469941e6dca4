package index

import "github.com/tideline-feed/tideline/indexer/internal/timeline"

// A verbTable holds one entity's timelines during an edit, and finds them by verb.
//
// Most entities have a few verbs, for which a scan is quickest. But producers choose the verbs, and an entity with
// 100,000 of them must not cost a scan for each. So a table that outgrows maxScanned gets a map.
type verbTable struct {
	rows   []verbRow
	byVerb map[string]int // Indexes into rows. It is nil while they are scanned.
}

type verbRow struct {
	// base is the timeline before the edit.
	base timeline.Timeline
	// editor is nil until the timeline is edited.
	editor *timeline.Editor
}

// commit writes what has been edited, and returns the timeline after that.
func (r verbRow) commit(stamp int64) (timeline.Timeline, error) {
	if r.editor == nil {
		return r.base, nil
	}
	return r.editor.Commit(stamp)
}

const maxScanned = 8

// find returns the row of a verb, or nil. The row is valid until the next add.
func (t *verbTable) find(verb string) *verbRow {
	if t.byVerb != nil {
		if i, ok := t.byVerb[verb]; ok {
			return &t.rows[i]
		}
		return nil
	}
	for i := range t.rows {
		if t.rows[i].base.Verb == verb {
			return &t.rows[i]
		}
	}
	return nil
}

// add adds a timeline whose verb the table lacks, and returns its row.
func (t *verbTable) add(added timeline.Timeline) *verbRow {
	t.rows = append(t.rows, verbRow{base: added})
	last := len(t.rows) - 1
	switch {
	case t.byVerb != nil:
		t.byVerb[added.Verb] = last
	case len(t.rows) > maxScanned:
		t.byVerb = make(map[string]int)
		for i := range t.rows {
			t.byVerb[t.rows[i].base.Verb] = i
		}
	}
	return &t.rows[last]
}
