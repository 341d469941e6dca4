package importer

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// The kinds that most tests use.
const (
	activities = "activities"
	follows    = "follows"
	features   = "features"
)

func kindNamed(t testing.TB, name string) Kind {
	t.Helper()
	kind, ok := KindNamed(name)
	if !ok {
		t.Fatalf("there is no kind %s", name)
	}
	return kind
}

// convertAll returns what each row of a file becomes before it is validated, with its line.
func convertAll(kind Kind, options Options, text string) (got []string) {
	f := newFile("f", kind, &options)
	rows, err := f.open(strings.NewReader(text))
	if err != nil {
		return []string{err.Error()}
	}
	for r, err := range f.records(rows) {
		switch {
		case err != nil:
			got = append(got, fmt.Sprint(r.line, " stops: ", err))
		case r.refusal != nil:
			got = append(got, fmt.Sprint(r.line, " ", r.refusal))
		default:
			got = append(got, fmt.Sprint(r.line, " ", string(r.json)))
		}
	}
	return got
}

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	if _, err := w.Write([]byte(text)); err != nil {
		panic(err)
	}
	if err := w.Close(); err != nil {
		panic(err)
	}
	return out.String()
}

func TestWhatRowsBecome(t *testing.T) {
	for _, c := range []struct {
		name    string
		kind    string
		mapping Mapping
		file    string
		want    []string
	}{
		{
			name:    "mapped and unknown columns",
			kind:    activities,
			mapping: Mapping{"actor": "who", "object": "who"},
			file:    "\uFEFFWho,Zip Code,About,deleted\r\n ann ,007,\"[1,2]\",No\r\n,,,\r\n\r\nbob,,x,\r\n",
			want: []string{
				`2 {"actor":"ann","object":"ann","zip_code":"007","about":[1,2],"deleted":false}`,
				`5 {"actor":"bob","object":"bob","about":"x"}`,
			},
		},
		{
			name:    "a column whose field is mapped elsewhere",
			kind:    activities,
			mapping: Mapping{"id": "post_id"},
			file:    zipped("actor,id,Post ID\nann,1,2\n"),
			want:    []string{`2 {"actor":"ann","source_id":"1","id":"2"}`},
		},
		{
			name: "each type of field",
			kind: activities,
			file: "actor,time,about,countries,attrs,deleted\nyes,2 Jan 2026,a b,DE; fr,{},Y\n",
			want: []string{`2 {"actor":"yes","time":"2026-01-02T00:00:00Z","about":"a b","countries":["DE","fr"],` +
				`"attrs":{},"deleted":true}`},
		},
		{
			name: "bad rows cost only themselves",
			kind: activities,
			file: "actor,text\na,\"two\nlines\"\nb\nc,\xff\nd,x\"y\ne,öké",
			want: []string{
				`2 {"actor":"a","text":"two\nlines"}`,
				"4 the row has 1 columns and the header has 2",
				"5 text: is not valid UTF-8, as the rest of the file is; mend it, or pass --encoding",
				`6 column 4: bare " in non-quoted-field`,
				`7 {"actor":"e","text":"öké"}`,
			},
		},
		{
			name: "features take the other columns",
			kind: features,
			file: "entity,id,likes,comments\nann,1,12,\n",
			want: []string{`2 {"entity":"ann","id":"1","values":{"likes":"12"}}`},
		},
		{
			name:    "JSON Lines",
			kind:    follows,
			mapping: Mapping{"follower": "from"},
			file: `{"from":1,"entity":2}` + "\n\n{oops\n" + `{"x":"` + strings.Repeat("x", 1<<20) + "\"}\n" +
				`{"from":3}`,
			want: []string{
				`1 {"follower":1,"entity":2}`,
				"3 invalid JSON at byte 1: invalid character 'o' at start of value",
				"4 the record has 1048584 bytes; the limit is 262144",
				`5 {"follower":3}`,
			},
		},
		{
			name:    "a JSON array",
			kind:    follows,
			mapping: Mapping{"follower": "user.id"},
			file:    "[\n{\"user\":{\"id\":1},\n\"entity\":2},\n7,\n{\"entity\":\n}]",
			want: []string{
				`2 {"user":{"id":1},"follower":1,"entity":2}`,
				"4 want an object, got a number",
				"6 stops: invalid JSON: invalid character '}' after array element (expecting ',' or ']')",
			},
		},
		{
			name: "a rounded id",
			kind: activities,
			file: "actor\n1.23457E+18\n",
			want: []string{"2 actor: 1.23457E+18 has been rounded by a spreadsheet; save the column as text"},
		},
		{
			name: "a gzip file that is cut short",
			kind: activities,
			file: strings.TrimSuffix(zipped("actor\na\n"), "\x00\x00\x00"),
			want: []string{`2 {"actor":"a"}`, "3 stops: unexpected EOF"},
		},
	} {
		got := convertAll(kindNamed(t, c.kind), Options{Mapping: c.mapping}, c.file)
		if diff := cmp.Diff(c.want, got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", c.name, diff)
		}
	}
}

func TestWhyAFileStopsBeforeItsFirstRow(t *testing.T) {
	for _, c := range []struct {
		name    string
		kind    string
		mapping Mapping
		file    string
		want    string
	}{
		{
			name: "a spreadsheet",
			kind: follows,
			file: "PK\x03\x04",
			want: "the file is a spreadsheet or a zip archive; " +
				"import reads CSV, JSON, JSON Lines and Avro containers, plain or gzipped",
		},
		{
			name: "a column that only starts like a field",
			kind: activities,
			file: "Actor Name,Text\na b,c\n",
			want: `no column is called actor; pass --map actor=COLUMN with one of ["Actor Name" "Text"], ` +
				`or --columns if the file has no header`,
		},
		{
			name: "another script",
			kind: activities,
			file: "actor\n\xcf\xf0\xe8\xe2\xe5\xf2\n",
			want: "2 stops: the file is neither UTF-8 nor likely to be Windows-1252; " +
				"pass --encoding, such as windows-1251 or shift_jis",
		},
		{
			name: "a quote that never closes",
			kind: activities,
			file: "actor\n\"" + strings.Repeat("x\n", maxRowBytes),
			want: "2 stops: the row goes on for more than 16777216 bytes; look for a quote that is never closed",
		},
		{
			name: "a missing column",
			kind: follows,
			file: "follower,to\n",
			want: `no column is called entity; pass --map entity=COLUMN with one of ["follower" "to"], ` +
				`or --columns if the file has no header`,
		},
		{
			name:    "a mistyped column",
			kind:    follows,
			mapping: Mapping{"entity": "too"},
			file:    "follower,to\n",
			want:    `--map entity=too: there is no such column; the header has ["follower" "to"]`,
		},
	} {
		got := convertAll(kindNamed(t, c.kind), Options{Mapping: c.mapping}, c.file)
		if diff := cmp.Diff([]string{c.want}, got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", c.name, diff)
		}
	}
}

func TestAMappingNamesEachFieldOnceAndFirst(t *testing.T) {
	kind := kindNamed(t, follows)
	got, err := kind.ParseMapping([]string{"Follower= From ", "entity=to"})
	if diff := cmp.Diff(Mapping{"follower": "From", "entity": "to"}, got); diff != "" || err != nil {
		t.Errorf("got %v, and (-want +got):\n%s", err, diff)
	}
	for pairs, want := range map[string]string{
		"entity":            `--map "entity": want field=column`,
		"entity=a entity=b": `--map names entity twice`,
		"to=entity": `--map "to=entity": the field comes first, ` +
			`and those of follows are follower, entity, relation, deleted`,
	} {
		if _, err := kind.ParseMapping(strings.Fields(pairs)); err == nil || err.Error() != want {
			t.Errorf("%s: got %v, want %s", pairs, err, want)
		}
	}
}
