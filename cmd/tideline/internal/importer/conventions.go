package importer

import (
	"cmp"
	"errors"
	"time"
)

// What a time that is a number counts.
const (
	// UnixTimes count seconds, or a smaller unit, from 1970.
	UnixTimes = "unix"
	// ExcelDays count days from 1900, as spreadsheets do.
	ExcelDays = "excel"
	// inferredUnixTimes is what a file's own values can show. Unlike the flag's UnixTimes, it leaves 20260102 a date.
	inferredUnixTimes = "inferred"
)

// conventions are how one file spells its times and numbers, as far as that is known.
//
// They start from the [Options]. Parsing adds to them: a value that can be read in only one way rules out the others,
// for the rows before it and after it. What is once known never changes.
type conventions struct {
	zone *time.Location
	// These three are as in [Options], and are empty until they are known.
	dateOrder   string
	decimalMark string
	timeNumbers string
	// likelyDecimalComma is set for a table with semicolons. Those are usual where the comma is the decimal mark.
	likelyDecimalComma bool
}

func newConventions(options *Options) conventions {
	return conventions{
		zone:        cmp.Or(options.Zone, time.UTC),
		dateOrder:   options.DateOrder,
		decimalMark: options.DecimalMark,
		timeNumbers: options.TimeNumbers,
	}
}

// An ambiguityError is that of a value which could mean two things, as far as the file has shown.
type ambiguityError struct{ error }

func isAmbiguous(err error) bool {
	_, ok := errors.AsType[ambiguityError](err)
	return ok
}
