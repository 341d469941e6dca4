package embedded

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/tideline-feed/tideline/internal/disk"
)

// The broker gives way in steps as its disk fills, so that the node goes on serving reads.
//
// Below the reserve it refuses records. What is left is for the index to flush its memory, for a cleaning to rewrite
// a segment, and for the small writes without which no node gets ready: announcements, subscriptions, groups and
// commits.
//
// Another program can still take that room. So the broker keeps a file of ballast, and deletes it when the disk is
// all but full. Below the floor it refuses every write that it can, so as to leave room for a restart.
const (
	floorBytes      = 1 << 20
	minReserveBytes = 4 << 20
	maxReserveBytes = 64 << 20
	ballastBytes    = 16 << 20
)

// A diskSpace watches the free space of the disk that the folder is on. Its fields never change.
type diskSpace struct {
	folder  folder
	reserve int64
	// free returns the bytes that can still be written.
	free func() (int64, error)
}

func newDiskSpace(f folder, reserve int64) *diskSpace {
	return &diskSpace{
		folder:  f,
		reserve: min(max(reserve, minReserveBytes), maxReserveBytes),
		// kfake opens its files itself, so the folder is always on the local disk.
		free: func() (int64, error) { return disk.Local.FreeBytes(string(f)) },
	}
}

// has reports whether some bytes are free. A disk that can't tell is taken to have them: a write that fails is safe.
func (d *diskSpace) has(bytes int64) bool {
	free, err := d.free()
	return err != nil || free >= bytes
}

// takesRecords reports whether there is room for records.
func (d *diskSpace) takesRecords() bool { return d.has(d.reserve) }

func (d *diskSpace) errFull() error {
	return fmt.Errorf("the disk of %s has under %s free, so the embedded broker refuses writes; reads go on. "+
		"Free some space or grow the disk, and writes go on by themselves. Delete nothing in that folder",
		d.folder, humanize.IBytes(uint64(d.reserve)))
}

// dropBallast gives back the ballast's room if the disk is all but full.
func (d *diskSpace) dropBallast() error {
	if d.has(2 * floorBytes) {
		return nil
	}
	return ignoreMissing(os.Remove(d.folder.path("ballast")))
}

// takeBallast writes the ballast if it is missing and there is room to spare.
func (d *diskSpace) takeBallast() error {
	path := d.folder.path("ballast")
	if info, err := os.Stat(path); err == nil && info.Size() == ballastBytes {
		return nil
	}
	if !d.has(d.reserve + 2*ballastBytes) {
		return nil
	}
	return writeNoise(path, ballastBytes)
}

// probe finds out whether the folder can be written to.
func (d *diskSpace) probe() error {
	path := d.folder.log("probe.tmp") // kfake removes such a file if a crash leaves it.
	if err := writeNoise(path, 64<<10); err != nil {
		return err
	}
	return errors.Join(syncPath(path), os.Remove(path))
}

// writeNoise writes a file that no file system can compress. It leaves none if it fails.
func writeNoise(path string, size int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, rand.Reader, size)
	err = errors.Join(err, file.Close())
	if err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

func isOutOfRoom(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}
