// Package validate parses and validates what producers send.
//
// Every record passes through here as JSON, whether it came by Kafka, by HTTP
// or from a file, so one set of rules and messages serves them all. What a parser
// has accepted, [Marshal] turns into JSON that parses to the same record.
package validate

import (
	"fmt"
	"time"
)

// The limits on a record. docs/producing.md lists them for users.
const (
	MaxRecordBytes = 256 << 10
	MaxDepth       = 32   // Of objects and arrays in one attribute.
	MaxNameBytes   = 512  // Of an entity or an id.
	MaxVerbBytes   = 128  // Of a verb or a feature's name.
	MaxObjectBytes = 2048 // Room for a URL.
	MaxAbout       = 100
	MaxCountries   = 250
	MaxFeatures    = 64 // In one record.

	// MaxFuture is how far ahead of our clock a time may be. It allows for a
	// producer's clock, and bounds how long a wrong time can top a feed.
	MaxFuture = 5 * time.Minute
)

// An Error says why a record is refused.
type Error struct {
	// Field is empty if the fault is the whole record's.
	Field string
	Cause string
}

func (e *Error) Error() string {
	if e.Field == "" {
		return e.Cause
	}
	return e.Field + ": " + e.Cause
}

// Refuse returns an [*Error].
func Refuse(field, format string, args ...any) error {
	return &Error{Field: field, Cause: fmt.Sprintf(format, args...)}
}

// CheckName refuses an entity or an id that is empty or too long.
func CheckName(field, name string) error {
	if name == "" {
		return Refuse(field, "is required")
	}
	return checkSize(field, len(name), MaxNameBytes)
}

// CheckRecordSize refuses a record of more than [MaxRecordBytes].
func CheckRecordSize(size int) error {
	if size > MaxRecordBytes {
		return Refuse("", "the record has %d bytes; the limit is %d", size, MaxRecordBytes)
	}
	return nil
}

func checkSize(field string, size, limit int) error {
	if size > limit {
		return Refuse(field, "has %d bytes; the limit is %d", size, limit)
	}
	return nil
}

// shortName cuts a member's name that a producer chose, to stand as the field of an [Error].
func shortName(name string) string { return name[:min(len(name), MaxVerbBytes)] }

// quote shows a producer's text in a message, escaped and cut short.
func quote(s string) string {
	const most = 48
	if len(s) > most {
		return fmt.Sprintf("%q…", s[:most])
	}
	return fmt.Sprintf("%q", s)
}
