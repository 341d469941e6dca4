package importer

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

// read returns what each row of a file becomes, with its line.
func read(kind int, mapping, text string) []string { return readWith(Options{}, kind, mapping, text) }

func readWith(o Options, kind int, mapping, text string) (got []string) {
	var err error
	o.Mapping, err = Kinds[kind].ParseMapping(strings.Fields(mapping))
	if err != nil {
		return []string{err.Error()}
	}
	f := &file{Options: &o, kind: Kinds[kind]}
	source, err := f.open(strings.NewReader(text))
	if err != nil {
		return []string{err.Error()}
	}
	for r, err := range f.records(source) {
		switch {
		case err != nil:
			got = append(got, fmt.Sprint(r.line, " stops: ", err))
		case r.fault != nil:
			got = append(got, fmt.Sprint(r.line, " ", r.fault))
		default:
			got = append(got, fmt.Sprint(r.line, " ", string(r.json)))
		}
	}
	return got
}

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	if _, err := w.Write([]byte(text)); err != nil || w.Close() != nil {
		panic(err)
	}
	return out.String()
}

const (
	activities = iota
	follows
	features
)

func TestRows(t *testing.T) {
	for _, c := range []struct {
		name          string
		kind          int
		mapping, file string
		want          []string
	}{
		{"mapped and unknown columns", activities, "actor=who object=who", "\uFEFFWho,Zip Code,About,deleted\r\n ann ,007,\"[1,2]\",No\r\n,,,\r\n\r\nbob,,x,\r\n", []string{
			`2 {"actor":"ann","object":"ann","zip_code":"007","about":[1,2],"deleted":false}`,
			`5 {"actor":"bob","object":"bob","about":"x"}`,
		}},
		{"a column whose field is mapped elsewhere", activities, "id=post_id", zipped("actor,id,Post ID\nann,1,2\n"), []string{
			`2 {"actor":"ann","source_id":"1","id":"2"}`,
		}},
		{"bad rows cost only themselves", activities, "", "actor,text\na,\"two\nlines\"\nb\nc,\xff\nd,x\"y\ne,öké", []string{
			`2 {"actor":"a","text":"two\nlines"}`,
			"4 the row has 1 columns and the header has 2",
			"5 text: is not valid UTF-8, as the rest of the file is; mend it, or pass --encoding",
			`6 column 4: bare " in non-quoted-field`,
			`7 {"actor":"e","text":"öké"}`,
		}},
		{"features take the other columns", features, "", "entity,id,likes,comments\nann,1,12,\n", []string{
			`2 {"entity":"ann","id":"1","values":{"likes":"12"}}`,
		}},
		{"JSON Lines", follows, "follower=from", `{"from":1,"entity":2}` + "\n\n{oops\n" + `{"x":"` + strings.Repeat("x", 1<<20) + "\"}\n" + `{"from":3}`, []string{
			`1 {"follower":1,"entity":2}`,
			"3 invalid JSON at byte 1: invalid character 'o' at start of value",
			"4 the record has 1048584 bytes; the limit is 262144",
			`5 {"follower":3}`,
		}},
		{"a JSON array", follows, "follower=user.id", "[\n{\"user\":{\"id\":1},\n\"entity\":2},\n7,\n{\"entity\":\n}]", []string{
			`2 {"user":{"id":1},"follower":1,"entity":2}`, "4 want an object, got a number", "6 stops: invalid JSON: invalid character '}' after array element (expecting ',' or ']')",
		}},
		{"a spreadsheet", follows, "", "PK\x03\x04", []string{"the file is a spreadsheet or a zip archive; import reads CSV, JSON, JSON Lines and Avro containers, plain or gzipped"}},
		{"a column that only starts like a field", activities, "", "Actor Name,Text\na b,c\n", []string{
			`no column is called actor; pass --map actor=COLUMN with one of ["Actor Name" "Text"], or --columns if the file has no header`,
		}},
		{"another script", activities, "", "actor\n\xcf\xf0\xe8\xe2\xe5\xf2\n", []string{
			"2 stops: the file is neither UTF-8 nor likely to be Windows-1252; pass --encoding, such as windows-1251 or shift_jis",
		}},
		{"a rounded id", activities, "", "actor\n1.23457E+18\n", []string{"2 actor: 1.23457E+18 has been rounded by a spreadsheet; save the column as text"}},
		{"a gzip file that is cut short", activities, "", strings.TrimSuffix(zipped("actor\na\n"), "\x00\x00\x00"), []string{
			`2 {"actor":"a"}`, "3 stops: unexpected EOF",
		}},
		{"a quote that never closes", activities, "", "actor\n\"" + strings.Repeat("x\n", maxRowBytes), []string{
			"2 stops: the row goes on for more than 16777216 bytes; look for a quote that is never closed",
		}},
		{"a missing column", follows, "", "follower,to\n", []string{`no column is called entity; pass --map entity=COLUMN with one of ["follower" "to"], or --columns if the file has no header`}},
		{"a mistyped column", follows, "entity=too", "follower,to\n", []string{`--map entity=too: there is no such column; the header has ["follower" "to"]`}},
		{"a mapping the wrong way round", follows, "to=entity", "", []string{`--map "to=entity": the field comes first, and those of follows are follower, entity, relation, deleted`}},
	} {
		if diff := cmp.Diff(c.want, read(c.kind, c.mapping, c.file)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", c.name, diff)
		}
	}
}

// A later release must give a row the same id, or importing a file again would double it.
func TestARowsIDComesFromItsContentAlone(t *testing.T) {
	for _, row := range []string{
		`{"actor":"4177","object":"78817","time":"1457254543","verb":"c2q"}`,
		`{"verb":"c2q","time":"2016-03-06T09:55:43+01:00","actor":4177,"object":78817}`,
	} {
		if a, err := parseActivity([]byte(row), time.Now()); a.ID != "7195d27765c4f5acf711" || err != nil {
			t.Errorf("%s: got %q, %v", row, a.ID, err)
		}
	}
}
