package importer

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/linkedin/goavro/v2"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

func encoded(e encoding.Encoding, text string) string {
	out, err := e.NewEncoder().String(text)
	if err != nil {
		panic(err)
	}
	return out
}

func container(codec string) string {
	const schema = `{"type":"record","name":"R","fields":[
		{"name":"actor","type":"string"},
		{"name":"time","type":{"type":"long","logicalType":"timestamp-millis"}},
		{"name":"the_text","type":["null","string"]}]}`
	record := func(actor string, at time.Time, text string) map[string]any {
		return map[string]any{"actor": actor, "time": at, "the_text": goavro.Union("string", text)}
	}
	var out bytes.Buffer
	w, err := goavro.NewOCFWriter(goavro.OCFConfig{W: &out, CompressionName: codec, Schema: schema})
	if err != nil {
		panic(err)
	}
	err = w.Append([]map[string]any{
		record("Zoë", time.Date(2025, 4, 3, 9, 5, 0, 0, time.UTC), "5 €; a, b"),
		record("bob", time.Date(2025, 4, 25, 21, 0, 0, 0, time.UTC), "x"),
	})
	if err != nil {
		panic(err)
	}
	return out.String()
}

const clean = "actor,time,the_text\nZoë,2025-04-03T09:05:00Z,\"5 €; a, b\"\nbob,2025-04-25T21:00:00Z,x\n"

// forms has the clean file as other programs and people would save it.
func forms() map[string]string {
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	delimited := func(d string) string { return with(", ", ", ", ",", d) }
	dated := func(first, second string) string {
		return with("2025-04-03T09:05:00Z", `"`+first+`"`, "2025-04-25T21:00:00Z", `"`+second+`"`)
	}
	objects := []string{
		`{"actor":"Zoë","time":1743671100,"the_text":"5 €; a, b"}`,
		`{"Actor":"bob","time":"2025-04-25 21:00","the_text":"x"}`,
	}
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	longGap := strings.Repeat("\n", 2*sniffBytes)
	const fromJavaScript = "Fri Apr 25 2025 23:00:00 GMT+0200 (Central European Summer Time)"
	return map[string]string{
		"a BOM":                 "\uFEFF" + clean,
		"UTF-16":                encoded(utf16, delimited("\t")),
		"UTF-16 with no BOM":    encoded(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"Windows-1252":          encoded(charmap.Windows1252, clean),
		"Windows-1252, far in":  encoded(charmap.Windows1252, with("the_text\n", "the_text\n"+longGap)),
		"semicolons":            "sep=;\n" + delimited(";"),
		"spaces":                delimited("   "),
		"padding":               delimited(", "),
		"CRLF":                  with("\n", "\r\n"),
		"CR":                    with("\n", "\r"),
		"a title":               "Posts by actor\nExported 3 May, 2025,,\n\n" + clean,
		"comments":              "# one row for each actor\n# actor, time\n" + clean + "# the end\n",
		"a header in a comment": "#" + clean,
		"empty rows and cells":  with("\n", ",,\n,,,,\n\n"),
		"other names":           with("actor,time,the_text", " ACTOR ,Time,The Text"),
		"two files joined":      with("\nbob", "\n\uFEFFactor,time,the_text\nbob"),
		"gzip":                  zipped(clean),
		"JSON Lines":            "# an export\r\n" + strings.Join(objects, "\r\n"),
		"a JSON array":          encoded(utf16, "["+strings.Join(objects, ",")+"]"),
		"indented objects":      strings.ReplaceAll(strings.Join(objects, "\n"), `,"`, ",\n  \""),
		"Avro":                  container("null"),
		"Avro with snappy":      zipped(container("snappy")),
		"SQL's times":           dated("2025-04-03 09:05:00", "2025-04-25 23:00:00.000+02"),
		"the day first":         dated("03/04/2025 09:05", "25/04/2025 21:00"),
		"the month first":       dated("4/3/25 9:05 AM", "4/25/25 9:00:00 pm"),
		"dots":                  dated("03.04.2025, 09:05", "2025/04/25 21:00 UTC"),
		"names":                 dated("April 3rd, 2025 at 9:05 a.m.", "25-Apr-25 21:00"),
		"mail and logs":         dated("Thu, 03 Apr 2025 05:05:00 EDT", "25/Apr/2025:14:00:00 -0700"),
		"programs":              dated("Thu Apr  3 09:05:00 +0000 2025", fromJavaScript),
		"digits alone":          dated("20250403T090500Z", "20250425210000"),
		"Unix times":            dated("1,743,671,100", "1745614800000"),
	}
}

// dryRun returns the activities of a dry run, and all its errors.
func dryRun(t testing.TB, o Options, text string) (got []string) {
	refused := func(place string, reason error) { got = append(got, fmt.Sprint(place, ": ", reason)) }
	im := Importer{Kind: kindNamed(t, activities), Options: o, Now: time.Now, Refused: refused}
	if err := im.Load(t.Context(), "f", strings.NewReader(text)); err != nil {
		return append(got, err.Error())
	}
	for _, sample := range im.Reports[0].Samples {
		got = append(got, fmt.Sprintf("%+v", sample))
	}
	return got
}

func TestEveryFormGivesWhatTheCleanFileDoes(t *testing.T) {
	want := dryRun(t, Options{}, clean)
	if len(want) != 2 || !strings.Contains(want[0], "Actor:Zoë Verb:post Time:2025-04-03 09:05:00 +0000 UTC") {
		t.Fatalf("got %q", want)
	}
	for name, text := range forms() {
		if diff := cmp.Diff(want, dryRun(t, Options{}, text)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
	_, rows, _ := strings.Cut(clean, "\n")
	got := dryRun(t, Options{Columns: []string{"actor", "time", "the_text"}}, "# a comment, in three, parts\n"+rows)
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("no header (-want +got):\n%s", diff)
	}
}

func TestAMappedMemberThatNoRowHasStopsTheImport(t *testing.T) {
	got := dryRun(t, Options{Mapping: Mapping{"time": "created"}}, `{"actor":"a","created_at":1}`)
	if diff := cmp.Diff([]string{"f: --map time=created: none of the first rows has it"}, got); diff != "" {
		t.Error(diff)
	}
}

// A columnCase is a table whose second column has the given values, which are separated by |.
type columnCase struct {
	options Options
	values  string
	// want is a part of what the rows become.
	want string
}

func (c columnCase) check(t *testing.T, kind, header string) {
	t.Helper()
	table := header + "\na;" + strings.ReplaceAll(c.values, "|", "\na;")
	got := strings.Join(convertAll(kindNamed(t, kind), c.options, table), " ")
	if !strings.Contains(got, c.want) {
		t.Errorf("%s:\n got %s\nwant %s", c.values, got, c.want)
	}
}

func TestAnAmbiguousTimeStopsTheImportUnlessAFlagOrARowResolvesIt(t *testing.T) {
	chicago, err := time.LoadLocation("America/Chicago")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []columnCase{
		{
			values: "03/04/2025",
			want:   `2 stops: time: "03/04/2025" could be 3 April 2025 or 4 March 2025; pass --date-order dmy or mdy`,
		},
		{values: "04/04/2025", want: `2025-04-04T00:00:00Z`},
		{values: "16-03-06", want: `pass --date-order dmy or ymd`},
		{values: "25/04/2025|04/26/2025", want: `3 time: "04/26/2025" is no date in the order dmy`},
		{values: "31/02/2025", want: `is not a time`},
		{options: Options{DateOrder: "mdy"}, values: "03/04/2025", want: `2025-03-04T00:00:00Z`},
		{options: Options{Zone: chicago}, values: "2025-07-01 12:00", want: `2025-07-01T17:00:00Z`},
		{options: Options{Zone: chicago}, values: "2025-07-01 12:00+01:00", want: `2025-07-01T11:00:00Z`},
		{options: Options{Zone: chicago}, values: "2025-01-01 12:00 CST", want: `2025-01-01T18:00:00Z`},
		{values: "2025-01-01 12:00 CST", want: `pass --timezone`},
		{values: "2025-01-01 12:00 AM", want: `2025-01-01T00:00:00Z`},
		{values: "45750.5", want: `pass --time-numbers excel or unix`},
		{values: "45750|100", want: `2 {"actor":"a","time":"45750"}`},
		{options: Options{TimeNumbers: ExcelDays}, values: "45750.5", want: `2025-04-03T12:00:00Z`},
		// A clear row waits behind an ambiguous one, and a row that is resolved leaves before one that is not.
		{values: "03/04/2025|1|25/04/2025", want: `2025-04-03T00:00:00Z"} 3 {"actor":"a","time":"1"} 4 {`},
		{values: "03/04/2025|45750|25/04/2025", want: `2025-04-03T00:00:00Z"} 3 stops: time: "45750" could be`},
	} {
		c.check(t, activities, "actor;time")
	}
}

func TestAnAmbiguousNumberStopsTheImportUnlessAFlagOrARowResolvesIt(t *testing.T) {
	for _, c := range []columnCase{
		{values: "1.234", want: `2 stops: x: "1.234" could be a fraction or thousands; pass --decimal-mark`},
		{values: "1.234|0,5", want: `2 {"entity":"a","values":{"x":"1234"}} 3 {"entity":"a","values":{"x":"0.5"}}`},
		{
			values: "1,234|-.5|+007|1 234 567.5",
			want: `"1234"}} 3 {"entity":"a","values":{"x":"-0.5"}} 4 {"entity":"a","values":{"x":"7"}} ` +
				`5 {"entity":"a","values":{"x":"1234567.5"`,
		},
		{
			options: Options{DecimalMark: ","},
			values:  "1,234|1.5",
			want:    `"1.234"}} 3 x: "1.5" does not have the decimal mark ","`,
		},
		{
			options: Options{Encoding: "windows-1251"},
			values:  "\xcf\xf0\xe8",
			want:    `x: "При" is not a number; --ignore leaves a column out`,
		},
		{options: Options{Ignore: []string{"X"}}, values: "text", want: `{"entity":"a"}`},
	} {
		c.check(t, features, "entity;x")
	}
}

// Whatever a file holds, each row is loaded or refused.
func FuzzFile(f *testing.F) {
	for _, text := range forms() {
		if len(text) < 1000 {
			f.Add(text)
		}
	}
	f.Add("entity;x\na;1.234,5\nb;-,5e3")
	f.Fuzz(func(t *testing.T, text string) {
		for _, kind := range KindNames() {
			refused := 0
			im := Importer{Kind: kindNamed(t, kind), Now: time.Now, Refused: func(string, error) { refused++ }}
			if err := im.Load(t.Context(), "f", strings.NewReader(text)); err != nil {
				continue
			}
			if samples := len(im.Reports[0].Samples); samples != min(im.Counts.Read-refused, maxSamples) {
				t.Errorf("%+v with %d samples", im.Counts, samples)
			}
		}
	})
}
