package embedded

import (
	"errors"
	"fmt"
	"io"
	"os"
)

// An edit replaces a segment with a cleaned copy, or removes it.
type edit struct {
	topic     topic
	partition *partition
	segment   segment
	// copy is the file that holds what stays of the segment's sound bytes. It is empty if nothing does.
	copy string
	// base is the segment's new name.
	base int64
}

// apply makes the edit. kfake must be stopped. The recovery that follows writes the segment's index.
func (e edit) apply() error {
	p := e.partition
	path := p.segmentPath(e.segment.base)
	info, err := os.Stat(path)
	if err != nil {
		return errors.Join(ignoreMissing(err), e.discard()) // A client has deleted its records meanwhile.
	}
	appended := info.Size() - e.segment.sound
	// If all records expired and kfake then started the next segment, that one has the new name already.
	_, err = os.Stat(p.segmentPath(e.base))
	isNameTaken := err == nil && e.base != e.segment.base
	segmentGoes := e.copy == "" || isNameTaken

	switch {
	case segmentGoes && appended == 0:
		err = errors.Join(p.remove(e.segment.base), e.discard())
	case segmentGoes || appended < 0:
		err = fmt.Errorf("%s has changed in a way that appending can't explain", path)
	default:
		err = e.replace(path, appended)
	}
	if err != nil {
		return err
	}
	return syncPath(p.dir)
}

// replace adds to the copy what was appended to the segment since, and puts it in the segment's place.
func (e edit) replace(path string, appended int64) error {
	if appended > 0 {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := appendTo(e.copy, io.NewSectionReader(file, e.segment.sound, appended)); err != nil {
			return err
		}
	}
	p := e.partition
	if err := ignoreMissing(os.Remove(p.indexPath(e.segment.base))); err != nil {
		return err
	}
	// With the renames in this order, the partition never has both files, and never neither.
	if err := os.Rename(path, p.segmentPath(e.base)); err != nil {
		return err
	}
	return os.Rename(e.copy, p.segmentPath(e.base))
}

func (e edit) discard() error {
	if e.copy == "" {
		return nil
	}
	return ignoreMissing(os.Remove(e.copy))
}
