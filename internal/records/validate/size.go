package validate

import (
	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/schemas"
)

// MaxActivityBytes is the limit on an activity that has an id and a time.
//
// An activity of exactly [MaxRecordBytes] grows when its id, its time and its defaults are filled in and its attributes
// moved into attrs. That is how it is exported, and it must be possible to import it again. A higher limit on every
// record would only move the problem up. So the limit on a complete activity applies to its content, which filling in
// leaves as it is, and is never more than the record that was first sent.
//
// The room on top is for the fields that don't count, and for encoders that escape U+2028 in the 53 KiB of names.
const MaxActivityBytes = MaxRecordBytes + 64<<10

// CheckActivitySize refuses an activity that takes size bytes as JSON, if that is too large.
func CheckActivitySize(a *schemas.Activity, size int) error {
	if size <= MaxRecordBytes {
		return nil
	}
	complete := a.ID != "" && !a.Time.IsZero()
	if complete && size <= MaxActivityBytes && contentBytes(a) <= MaxRecordBytes {
		return nil
	}
	return CheckRecordSize(size)
}

// contentBytes returns the least that an activity's actor, object, about and attributes can take in JSON.
func contentBytes(a *schemas.Activity) int {
	size := len(a.Attrs)
	for _, name := range append([]string{a.Actor, a.Object}, a.About...) {
		quoted, _ := jsontext.AppendQuote(nil, name) // Its one error is for invalid UTF-8, which parsing has refused.
		size += len(quoted) - len(`""`)
	}
	return size
}
