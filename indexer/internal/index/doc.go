// Package index is the state of an index node: what the changes in its partitions of the timelines topic add up to.
//
// The package does no network I/O and starts no goroutine. Its caller reads Kafka and calls [Index.Apply], and writes
// to Kafka what [Index.Owed] returns. These always hold:
//
//   - A partition's contents depend on which changes it has seen, not on their order or on repeats. Package change
//     says why.
//   - A partition has one writer at a time. It commits a run of changes, their follow-ups and the [Checkpoint] after
//     them in one atomic batch. So whatever a crash leaves, the checkpoint says what to read again.
//   - Readers never wait for a commit. They see each entity whole, as it was after some commit. They may see two
//     entities as of different commits, unless they use [Index.ReadStore].
//
// # The layers of a write
//
// Each layer has state of its own, and lives no longer than the one above it:
//
//	transaction      one run of a partition's changes: the batches, and what to publish to the caches
//	├─ outboxEdit    the follow-ups that the run calls for, and those that it clears
//	└─ entityEdit    one entity: its timelines, its own features and its relations
//	   └─ activityEdit   one activity of that entity: which version wins, and its features
//
// An activityEdit only decides. It reads and writes nothing, and its entityEdit loads it and stores it.
// transaction.dispatch hands each change to its layer.
//
// # Where each mechanism is explained
//
//	keys.go           the layout of keys and values
//	activity_edit.go  an activity's home, and the follow-ups that it sends
//	outbox.go         how follow-ups survive a crash, and the settled marker
//	caches.go         how a commit is published to readers
//	view.go           why a read may start again on a snapshot
//	expire.go         retention, and orphans.go for what no timeline leads to
//	migrate.go        how a store moves to a new format while it serves
package index
