package index

import (
	"cmp"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
)

// An activityState is what an entity knows of one activity, apart from its entry.
//
// A timeline is ordered by time, and a change names an activity by its actor and id. The state leads from the one to
// the other. It also has what no timeline can hold: that the activity is gone, and features that came before it.
//
// It is stored as:
//
//	status (long) | version | verb (string) and time (long), only if filed | features
type activityState struct {
	winner revision
	// verb and time say where the entry is. They count only if the activity is filed.
	verb     string
	time     int64
	features featureSet
}

// A revision is a change that files, withdraws or deletes an activity, without its content.
type revision struct {
	status  status
	version change.Version
}

// A status is what a revision makes of an activity.
type status uint8

// The store holds these numbers, and revision.compare relies on their order.
const (
	// absent is the status before any revision has arrived.
	absent status = iota
	filed
	withdrawn
	deleted

	statusCount = iota
)

// kind returns the kind of change that leads to the status, if there is one.
func (s status) kind() (_ change.Kind, ok bool) {
	switch s {
	case filed:
		return change.Filed, true
	case withdrawn:
		return change.Withdrawn, true
	case deleted:
		return change.Deleted, true
	case absent:
	}
	return 0, false
}

// compare is positive if r wins, and zero only if the two are the same revision. The order is:
//
//  1. Anything beats absent.
//  2. A delete beats whatever is not one, even of a higher version. A delete is final.
//  3. The higher version wins.
//  4. A withdrawal beats the filing of the same version, which is the one that it withdraws.
func (r revision) compare(other revision) int {
	byStatus := cmp.Compare(r.status, other.status)
	eitherIsAbsent := r.status == absent || other.status == absent
	oneIsDeleted := (r.status == deleted) != (other.status == deleted)
	if eitherIsAbsent || oneIsDeleted {
		return byStatus
	}
	return cmp.Or(r.version.Compare(other.version), byStatus)
}

func (s *activityState) isFiled() bool { return s.winner.status == filed }

// isEmpty reports whether nothing is known of the activity. Such a state is not stored.
func (s *activityState) isEmpty() bool { return s.winner.status == absent && len(s.features) == 0 }

func (s *activityState) append(b []byte) []byte {
	b = avrobin.AppendLong(b, int64(s.winner.status))
	b = s.winner.version.Append(b)
	if s.isFiled() {
		b = avrobin.AppendString(b, s.verb)
		b = avrobin.AppendLong(b, s.time)
	}
	return s.features.append(b)
}

// decodeActivityState takes "" for the empty state. An unknown status is an error.
func decodeActivityState(value string) (s activityState, _ error) {
	if value == "" {
		return s, nil
	}
	r := avrobin.NewReader(value)
	s.winner.status = status(r.Index(statusCount))
	s.winner.version = change.ReadVersion(&r)
	if s.isFiled() {
		s.verb = r.Text()
		s.time = r.Long()
	}
	s.features = readFeatureSet(&r)
	return s, r.End()
}
