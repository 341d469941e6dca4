// Package backup copies partitions of an index to a folder or to S3, and back.
//
// An index can always be rebuilt from Kafka, but for a large one that is slow. A node that restores a partition from a
// backup reads only what Kafka has after the backup's checkpoint.
//
// # The format
//
// A repository has these objects. ID is the backup's time in UTC and the node's name, as in 20260102T150405.000Z-a, so
// that names sort by time.
//
//	manifests/ID.json       one backup: for each partition, its Kafka position and its files
//	partitions/NNN/ID.full  all the keys and values of partition NNN
//	partitions/NNN/ID.diff  how the partition differs from one full file
//
// A manifest is stored as {"sha256": …, "manifest": …}, where the checksum is that of the exact bytes of the second
// member. [Manifest] has its fields, and [File] has the layout of the other two kinds of object.
//
// The files hold the index's own keys, and one partition each. To copy the engine's files is tempting, since that needs
// no scan. But those mix all of a node's partitions, and only one engine reads them. This way any node of any engine
// can restore exactly the partitions that it needs, however the cluster that wrote them was cut.
//
// For each partition, a manifest names one full file and at most one file of differences. Either can be an earlier
// backup's, from any node. Differences are always from the full file, and never from other differences, so a restore
// reads at most two files. It merges them as it reads, since both are in the order of their keys.
//
// # What always holds
//
//   - Each partition is copied from one snapshot, with the checkpoint of that snapshot. Different partitions are of
//     different moments. That does no harm, as each goes on from its own checkpoint.
//   - The manifest is written last, and a backup counts only once that is there. One that is cut short leaves files
//     that nothing names, which are pruned after two days.
//   - A partition's file never changes. A manifest changes only by losing partitions that have enough newer backups.
//   - Nothing is trusted unread. A file is checked against its checksum whenever it is restored or built upon, and a
//     position is checked against Kafka. A restore that finds either wrong goes on to the backup before.
//
// All nodes share one repository, with no lock. Each writes only files of its own name, and each prunes for all.
package backup
