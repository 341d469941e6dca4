// Package change defines the records of the timelines topic, and how they are encoded.
//
// A [Change] is one version of one *subject*. A subject is something that an entity holds: an activity, a relation to
// another entity, or some features. The partitioner makes changes from input records, and the index applies them. Two
// kinds of change, the *markers*, are about a whole partition instead, and only index nodes write them.
//
// # Why every index converges
//
// Changes reach the topic late, out of order and more than once. A partitioner that crashes reads its last input
// records again. Two versions of an activity can lie in two input partitions, which are read at different speeds.
// Each replica of the index may write the same follow-ups. Kafka's transactions would remove only the repeats, and they
// are slow over 720 partitions.
//
// So order and repeats are made not to matter:
//
//  1. A change depends on its input record alone, and so does its [Version]. A record that is read twice gives the
//     same change twice.
//  2. The versions of a subject are totally ordered, and two contents never share a version.
//  3. For each subject the index keeps the highest version that it has seen. Each named feature is decided by itself.
//     A delete beats every version that is not a delete.
//  4. The index keeps the winner even if it says that something is gone: a delete, a withdrawal, a relation that has
//     ended, a feature that was removed. A lower version that arrives later therefore still loses.
//
// The maximum of a set does not depend on the order of its members, nor on how often one is named. So two indexes that
// have seen the same set of changes hold the same activities, relations and features. A new kind of change must keep
// this true. A count, for example, must be the size of a set, and never a sum of increments.
//
// The markers are the exception: each acts on what comes before it in its partition. All replicas read a partition in
// the same order, so they still agree.
//
// # Compaction and tombstones
//
// The topic is compacted, so that it grows with the data and not with its history. Kafka's compaction keeps the last
// record of each key.
//
// One key for each subject is tempting, and wrong. The last record to arrive need not be the highest version. If a
// create were delivered again after its delete, compaction would keep the create, and every index that is rebuilt
// would show the activity again.
//
// So each version has a Kafka key of its own, and compaction by itself removes only exact repeats. The rest is up to
// the index, which knows the winners. When it sees a version lose, it writes a *tombstone* for that version's key: a
// record with no value. Compaction then removes the loser, and in time the tombstone too. A loser that is delivered
// again loses again, and gets another tombstone.
//
// A winner gets no tombstone until it expires, so the compacted topic always adds up to the same index as the whole
// one. For the same reason an index ignores the tombstones that it reads.
//
// A marker has no version. All markers of one kind therefore share a key, and each partition keeps only its last.
//
// # Adding a kind of change
//
// Add the constant at the end of the list of kinds, in kinds.go. The linter then names each switch that lacks it.
// There are four in that file, one in the index (transaction.dispatch), and one in each other reader of the topic.
// The tests have switches too. They ask for a sample of the kind, and check that the schema describes it and that the
// index applies and republishes it.
//
// A released schema never changes. Write the new kind under a new one, and only at a format level that allows it. An
// earlier release then stops at the record with [ErrTooNew], and does not pass over it.
package change
