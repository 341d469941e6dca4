// Package importer loads files of records into a server: those of each kind, and members' choices to hide their
// presence.
//
// It streams: memory holds a batch or two, whatever the size of the file. A row that is refused costs only itself.
// What a file doesn't say of itself is worked out from its content, and where that leaves two readings of a value, the
// import stops and names the flag that decides.
//
// A file passes through four stages:
//
//  1. Its compression, encoding and format are recognized (file.go, encoding.go).
//  2. The reader of that format splits it into rows of named values (table.go, json.go, avro.go).
//  3. Each row becomes the JSON that a producer would send (record.go, lookahead.go). This is where columns go to
//     fields (columns.go), and where times and numbers lose their local spelling (times.go, dates.go, numbers.go).
//  4. That JSON is validated as the server would, and sent in batches (loader.go).
package importer

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/client"
)

// An Importer loads files of one kind, one after another. It is for one goroutine.
type Importer struct {
	// Client is nil for a dry run, which reads and checks every row but sends none.
	Client  *client.Client
	Kind    Kind
	Options Options
	Now     func() time.Time
	// Refused is told of each row that is not loaded, by a place such as "events.csv line 12".
	Refused func(place string, reason error)

	// Reports has one for each file so far.
	Reports []*Report
	Counts  Counts
}

// Options say what a file doesn't say of itself. The zero value leaves all to be found out.
type Options struct {
	Mapping Mapping
	// Encoding is a name such as shift_jis.
	Encoding  string
	Delimiter rune
	// Columns are those of a table that has no header.
	Columns []string
	// Ignore names columns to leave out.
	Ignore []string
	// Zone is that of a time that names none. Nil is UTC.
	Zone *time.Location
	// DateOrder is dmy, mdy or ymd.
	DateOrder string
	// DecimalMark is a dot or a comma.
	DecimalMark string
	// TimeNumbers says what a time that is a number counts: [UnixTimes] or [ExcelDays].
	TimeNumbers string
}

// Counts are the rows of all files so far.
type Counts struct {
	Read    int `json:"read"`
	Refused int `json:"refused"`
}

// A Report says how a file was read.
type Report struct {
	File string `json:"file"`
	// ReadAs has its compression, its encoding, its format and the like, in words.
	ReadAs []string `json:"read_as"`
	// Columns says what became of each column of a table.
	Columns []string `json:"columns,omitempty"`
	// Samples are its first few records.
	Samples []any `json:"samples"`
}

const (
	maxSamples = 5

	readAsEmpty       = "empty"
	readAsWindows1252 = "Windows-1252"
)

func (r *Report) note(readAs string) { r.ReadAs = append(r.ReadAs, readAs) }

// GuessedEncoding reports whether the file's encoding is only the likeliest.
func (r *Report) GuessedEncoding() bool { return slices.Contains(r.ReadAs, readAsWindows1252) }

// Empty reports whether the file has nothing but white space.
func (r *Report) Empty() bool { return slices.Contains(r.ReadAs, readAsEmpty) }

// IsDryRun reports whether nothing is sent.
func (im *Importer) IsDryRun() bool { return im.Client == nil }

// Load returns once Kafka has a file's rows. The name is for messages.
func (im *Importer) Load(ctx context.Context, name string, from io.Reader) error {
	f := newFile(name, im.Kind, &im.Options)
	rows, err := f.open(from)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	im.Reports = append(im.Reports, f.report)
	l := loader{importer: im, file: f}
	err = l.load(ctx, f.records(rows))
	if order := f.conventions.dateOrder; order != "" {
		f.report.note("dates as " + order)
	}
	return err
}
