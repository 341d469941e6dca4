// Package handover decides when an index node takes a partition up, when it serves it, and when it gives it away.
//
// It does no I/O, has no clock and takes no lock. The node hands a [Machine] the time and what it knows, and carries
// out the [Action] that comes back.
//
// # The problem
//
// A write with ?wait=true must be visible to every later read, whichever replica answers. Meanwhile partitions move
// between nodes, and nobody coordinates writers, brokers and index nodes. Each knows the others only from their
// announcements in the roster, which it reads a little late. Two things must hold all the same:
//
//   - Read-your-writes: a replica that answers for a partition has every write that was waited for and acknowledged.
//   - No gap: while a partition moves between live nodes, every broker knows of a node that answers for it.
//
// # How a write waits
//
// The write API (internal/api/write) follows a write by offsets alone:
//
//  1. It waits until the partitioners have committed the input record. The record's changes are then in the timelines
//     topic.
//  2. It reads the ends of that topic, and passes them to the router (internal/cluster/routing).
//  3. The router finds in the roster which nodes announce that they follow each partition, and calls Await on them. It
//     looks at the roster again after each round of calls. It returns when a look shows nobody left to wait for, and
//     that every partition is served.
//  4. A node's Await returns once it has applied the log up to those ends, and the follow-ups of those changes are
//     settled, which means that they are in the log too.
//  5. Steps 2 to 4 run once more, so that the follow-ups are applied as well.
//
// So an announcement has two sets of partitions. Writers wait for those in Following, and brokers ask for those in
// Serving. The hand-over is the order in which a partition enters and leaves these two sets.
//
// # The states
//
//	assigned → held → following → serving → retiring → dropped
//
//	state      applied  writers wait  brokers are told to ask  answers
//	held       yes      no            no                       no
//	following  yes      yes           no                       no
//	serving    yes      yes           yes                      yes
//	retiring   yes      yes           no                       yes
//
// The replica set's consumer group assigns a partition. The node restores it from a backup if there is one, notes the
// end of the log as the partition's target, and from then on holds it. Writers don't wait for a held partition, since
// it may have hours of the log to read.
//
// At its target the partition starts following. To serve it now is tempting, but wrong. Writes have been acknowledged
// without this node since it noted the target, and more will be until every writer has read its announcement.
//
// So the node waits [RosterDelay], by which time every writer has heard. It then takes a [Probe] of the ends of the
// log, and serves once it has reached those. Take any acknowledged write. If its writer's last look at the roster
// showed this node, the writer waited for it. If not, that look came before the probe, so the write is within the
// probe's ends. Either way the node has it.
//
// The old owner goes on applying and serving all this time, though the group has taken the partition from it. It
// retires the partition only when it hears that the new owner serves it and is up to date. It then answers for
// [Retirement] longer, for the brokers that have not heard yet, and drops the partition. If the new owner fails
// before that, or the assignment comes back, the partition is serving again. For both reasons writers must wait for it
// until it is dropped. A writer that hears of the drop late is refused, and looks at the roster again.
//
// A node that is told to stop while it has the only copy leaves the group, which starts the same hand-over. It stops
// [RosterDelay] after [State.MayStop] holds.
//
// # When a partition can't follow the log
//
// A held partition is halted if it has diverged from the log, is damaged, or has met a later format. It then leaves
// the later states, and starts over as held if the halt ends. One that has diverged is never given away, since it may
// be the last copy of what Kafka has lost. A node can stand in for a partition that it can't bring up to date; see
// [Machine.ChooseStandIns].
//
// # What this rests on
//
// An announcement must reach the others within [RosterDelay]. Only durations on one node's clock are compared, so the
// clocks of two nodes need not agree.
//
// Availability comes first in two cases, and a read can then miss a write:
//
//   - A node that knows of no other server of a partition serves it at its target, with no probe. No write can be
//     acknowledged while a partition has no server, so a lone node that restarts misses nothing. But the last server
//     may have died after the target was noted, or this node may have just started and not have heard of it yet.
//   - Writers don't wait for a node that is silent, nor for one that is behind where another is not. Brokers ask such
//     a node if no other answers. [Standing] explains how it comes back.
package handover
