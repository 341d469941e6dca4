// Package format owns the cluster's format level, which says what its nodes may write.
//
// Nodes of two releases run side by side during an upgrade, and share their topics and backups. If the first new node
// wrote a new format at once, it would stop every old one. So each stored format belongs to a level. A release reads
// all levels up to its own, but writes only those up to the cluster's, and that one rises only when every node can
// read the next. It never falls, since what has been written stays in the topics.
//
// To add a format, add a level here, and write that format only where [membership.Roster.FormatLevel] has reached it.
// A feature that can't work before then answers with the error of [Require].
package format

import "fmt"

const (
	// First is the level of the first release, whose nodes know nothing of levels.
	First = 1
	// Digests is the level at which a change's version has a digest of its content, and the index has format 2.
	Digests = 2

	// Highest is the highest level that this release can read.
	Highest = Digests
)

// Require returns an error, for a user to read, unless the cluster's level has reached the one that a feature needs.
func Require(level, needed int, feature string) error {
	if level >= needed {
		return nil
	}
	return fmt.Errorf("%s needs format level %d, and the cluster is at %d; tideline status shows what it waits for",
		feature, needed, level)
}
