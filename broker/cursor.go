package broker

import (
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A chain of pages must show no activity twice, and in the order of time it must skip none. Meanwhile activities are
// posted and deleted, scores move, index nodes fail, and each page may be made by another broker. Brokers store
// nothing, so all that a page knows of those before it is in the cursor.
//
// A chain has two phases. Without a model it has only the second.
//
// In the ranked phase, a page is the best of what has not been seen. The cursor lists a hash of each activity shown so
// far, and of its object if the model dedupes ([query.Seen]), and the index nodes leave those out. To remember the last
// score or rank would be far smaller. But an activity that loses likes between two pages would then come again, and one
// that gains some would never come. The phase ends when the candidates run out or the list is full. An activity that
// does not fit in the list is not shown, so the list is always complete.
//
// In the newest phase, a page is what lies below a position, in the total order of time and key. The cursor has the
// position down to which the chain has read. It only falls, and a page ends exactly where the next one starts. The
// phase starts at the top, and still leaves out the list, so it shows just what the ranked phase did not. A position is
// a place and not an activity, so it holds when that activity is deleted. An offset would move with every new post.
// Only an activity whose time is edited can cross the position, and so come twice or never.
//
// One position is not enough when a page is partial. To move it would skip what the missing partitions have above it,
// and to leave it would repeat what the others gave. So the cursor has resume points: it divides the partitions into
// sets, and has a position for each.
//
//	after a whole page        all partitions at 12:00
//	after a partial one       partitions 0-89 at 12:00, the others at 11:40
//	once those answer again   partitions 0-89 at 11:50, the others at 11:40
//	when they have caught up  all partitions at 11:30
//
// An activity can be filed in several partitions, under its actor and under what it is about. A partition that lags may
// thus yield one that was shown by way of another. [page.shownBefore] drops it.
//
// The number of resume points is bounded, as a cursor must fit in a URL. Beyond that, the two newest are joined at the
// newer position. That takes at least six partial pages in one chain, and it can repeat activities, which is
// better than to skip any.

// A cursor is what a chain of pages carries from one to the next, apart from its [query.Seen]. It belongs to one
// request, and moves on while that request's page is filled.
type cursor struct {
	// choice holds for the whole chain, even if its experiment ends.
	choice choice
	// now is the time of the first page, so that scores don't decay under the reader.
	now int64
	// pastRanked is set once the ranked phase is over.
	pastRanked bool
	// resumePoints cover each partition once, newest first.
	resumePoints []resumePoint
}

// A resumePoint says that some partitions have been read down to and including a position.
type resumePoint struct {
	partitions entity.PartitionSet
	before     entry.Position
}

const maxResumePoints = 6

func newCursor() cursor {
	return cursor{resumePoints: []resumePoint{{partitions: entity.Everywhere, before: entry.End}}}
}

// advance moves all partitions but the missing ones down to a position, unless they are below it already.
func (c *cursor) advance(to entry.Position, missing entity.PartitionSet) {
	var points []resumePoint
	for _, point := range c.resumePoints {
		points = addResumePoint(points, point.partitions.Within(missing), point.before)
		reached := point.before
		if to.Before(reached) {
			reached = to
		}
		points = addResumePoint(points, point.partitions.Without(missing), reached)
	}
	slices.SortFunc(points, func(a, b resumePoint) int { return b.before.Compare(a.before) })
	for len(points) > maxResumePoints {
		points[0].partitions = points[0].partitions.With(points[1].partitions)
		points = slices.Delete(points, 1, 2)
	}
	c.resumePoints = points
}

// addResumePoint puts some partitions at a position, together with any that are there already.
func addResumePoint(points []resumePoint, partitions entity.PartitionSet, before entry.Position) []resumePoint {
	if partitions.Empty() {
		return points
	}
	i := slices.IndexFunc(points, func(point resumePoint) bool { return point.before == before })
	if i < 0 {
		return append(points, resumePoint{partitions: partitions, before: before})
	}
	points[i].partitions = points[i].partitions.With(partitions)
	return points
}

// passed reports whether a partition has been read down to a position.
func (c *cursor) passed(partition int32, position entry.Position) bool {
	return slices.ContainsFunc(c.resumePoints, func(point resumePoint) bool {
		return point.partitions.Has(partition) && !position.Before(point.before)
	})
}
