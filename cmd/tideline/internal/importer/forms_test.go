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
	var out bytes.Buffer
	w, err := goavro.NewOCFWriter(goavro.OCFConfig{W: &out, CompressionName: codec, Schema: `{"type":"record","name":"R","fields":[
		{"name":"actor","type":"string"},{"name":"time","type":{"type":"long","logicalType":"timestamp-millis"}},{"name":"the_text","type":["null","string"]}]}`})
	if err == nil {
		err = w.Append([]map[string]any{
			{"actor": "Zoë", "time": time.Date(2025, 4, 3, 9, 5, 0, 0, time.UTC), "the_text": goavro.Union("string", "5 €; a, b")},
			{"actor": "bob", "time": time.Date(2025, 4, 25, 21, 0, 0, 0, time.UTC), "the_text": goavro.Union("string", "x")},
		})
	}
	if err != nil {
		panic(err)
	}
	return out.String()
}

const clean = "actor,time,the_text\nZoë,2025-04-03T09:05:00Z,\"5 €; a, b\"\nbob,2025-04-25T21:00:00Z,x\n"

func forms() map[string]string {
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	delimited := func(d string) string { return with(", ", ", ", ",", d) }
	dated := func(first, second string) string {
		return with("2025-04-03T09:05:00Z", `"`+first+`"`, "2025-04-25T21:00:00Z", `"`+second+`"`)
	}
	objects := []string{`{"actor":"Zoë","time":1743671100,"the_text":"5 €; a, b"}`, `{"Actor":"bob","time":"2025-04-25 21:00","the_text":"x"}`}
	return map[string]string{
		"a BOM":                 "\uFEFF" + clean,
		"UTF-16":                encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), delimited("\t")),
		"UTF-16 with no BOM":    encoded(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"Windows-1252":          encoded(charmap.Windows1252, clean),
		"Windows-1252, far in":  encoded(charmap.Windows1252, with("the_text\n", "the_text\n"+strings.Repeat("\n", 2*sniffBytes))),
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
		"a JSON array":          encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "["+strings.Join(objects, ",")+"]"),
		"indented objects":      strings.ReplaceAll(strings.Join(objects, "\n"), `,"`, ",\n  \""),
		"Avro":                  container("null"),
		"Avro with snappy":      zipped(container("snappy")),
		"SQL's times":           dated("2025-04-03 09:05:00", "2025-04-25 23:00:00.000+02"),
		"the day first":         dated("03/04/2025 09:05", "25/04/2025 21:00"),
		"the month first":       dated("4/3/25 9:05 AM", "4/25/25 9:00:00 pm"),
		"dots":                  dated("03.04.2025, 09:05", "2025/04/25 21:00 UTC"),
		"names":                 dated("April 3rd, 2025 at 9:05 a.m.", "25-Apr-25 21:00"),
		"mail and logs":         dated("Thu, 03 Apr 2025 05:05:00 EDT", "25/Apr/2025:14:00:00 -0700"),
		"programs":              dated("Thu Apr  3 09:05:00 +0000 2025", "Fri Apr 25 2025 23:00:00 GMT+0200 (Central European Summer Time)"),
		"digits alone":          dated("20250403T090500Z", "20250425210000"),
		"Unix times":            dated("1,743,671,100", "1745614800000"),
	}
}

// dryRun returns the activities of a dry run, and all its errors.
func dryRun(t testing.TB, o Options, text string) (got []string) {
	im := Importer{Kind: Kinds[activities], Options: o, Now: time.Now, Refused: func(place string, reason error) { got = append(got, fmt.Sprint(place, ": ", reason)) }}
	if err := im.Load(t.Context(), "f", strings.NewReader(text)); err != nil {
		return append(got, err.Error())
	}
	for _, sample := range im.Readings[0].Samples {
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
	if diff := cmp.Diff(want, dryRun(t, Options{Columns: strings.Fields("actor time the_text")}, "# a comment, in three, parts\n"+rows)); diff != "" {
		t.Errorf("no header (-want +got):\n%s", diff)
	}
}

func TestAMappedMemberThatNoRowHasStopsTheImport(t *testing.T) {
	got := dryRun(t, Options{Mapping: Mapping{"time": "created"}}, `{"actor":"a","created_at":1}`)
	if diff := cmp.Diff([]string{"f: --map time=created: none of the first rows has it"}, got); diff != "" {
		t.Error(diff)
	}
}

func TestWhatIsAmbiguousStopsUntilAFlagOrARowSettlesIt(t *testing.T) {
	chicago, err := time.LoadLocation("America/Chicago")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		options      Options
		kind         int
		values, want string
	}{
		{Options{}, activities, "03/04/2025", `2 stops: time: "03/04/2025" could be 3 April 2025 or 4 March 2025; pass --date-order dmy or mdy`},
		{Options{}, activities, "04/04/2025", `2025-04-04T00:00:00Z`},
		{Options{}, activities, "16-03-06", `pass --date-order dmy or ymd`},
		{Options{}, activities, "25/04/2025|04/26/2025", `3 time: "04/26/2025" is no date in the order dmy`},
		{Options{}, activities, "31/02/2025", `is not a time`},
		{Options{DateOrder: "mdy"}, activities, "03/04/2025", `2025-03-04T00:00:00Z`},
		{Options{Zone: chicago}, activities, "2025-07-01 12:00", `2025-07-01T17:00:00Z`},
		{Options{Zone: chicago}, activities, "2025-07-01 12:00+01:00", `2025-07-01T11:00:00Z`},
		{Options{Zone: chicago}, activities, "2025-01-01 12:00 CST", `2025-01-01T18:00:00Z`},
		{Options{}, activities, "2025-01-01 12:00 CST", `pass --timezone`},
		{Options{}, activities, "2025-01-01 12:00 AM", `2025-01-01T00:00:00Z`},
		{Options{}, activities, "45750.5", `pass --time-numbers excel or unix`},
		{Options{}, activities, "45750|100", `2 {"actor":"a","time":"45750"}`},
		{Options{Numbers: "excel"}, activities, "45750.5", `2025-04-03T12:00:00Z`},
		{Options{}, features, "1.234", `2 stops: x: "1.234" could be a fraction or thousands; pass --decimal-mark`},
		{Options{}, features, "1.234|0,5", `2 {"entity":"a","values":{"x":"1234"}} 3 {"entity":"a","values":{"x":"0.5"}}`},
		{Options{}, features, "1,234|-.5|+007|1 234 567.5", `"1234"}} 3 {"entity":"a","values":{"x":"-0.5"}} 4 {"entity":"a","values":{"x":"7"}} 5 {"entity":"a","values":{"x":"1234567.5"`},
		{Options{DecimalMark: ","}, features, "1,234|1.5", `"1.234"}} 3 x: "1.5" does not have the decimal mark ","`},
		{Options{Encoding: "windows-1251"}, features, "\xcf\xf0\xe8", `x: "При" is not a number; --ignore leaves a column out`},
		{Options{Ignore: []string{"X"}}, features, "text", `{"entity":"a"}`},
	} {
		header := map[int]string{activities: "actor;time", features: "entity;x"}[c.kind]
		got := strings.Join(readWith(c.options, c.kind, "", header+"\na;"+strings.ReplaceAll(c.values, "|", "\na;")), " ")
		if !strings.Contains(got, c.want) {
			t.Errorf("%s:\n got %s\nwant %s", c.values, got, c.want)
		}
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
		for _, kind := range Kinds {
			refused := 0
			im := Importer{Kind: kind, Now: time.Now, Refused: func(string, error) { refused++ }}
			if im.Load(t.Context(), "f", strings.NewReader(text)) == nil && len(im.Readings[0].Samples) != min(im.Counts.Read-refused, samples) {
				t.Errorf("%+v with %d samples", im.Counts, len(im.Readings[0].Samples))
			}
		}
	})
}
