package avro

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	twmb "github.com/twmb/avro"

	"github.com/tideline-feed/tideline/schemas"
)

func single(t testing.TB, schema string, record map[string]any) []byte {
	t.Helper()
	value, err := twmb.MustParse(schema).AppendSingleObject(nil, record)
	if err != nil {
		t.Fatal(err)
	}
	return value
}

// Producers have these in their records. They were computed with fastavro.
func TestFingerprintsNeverChange(t *testing.T) {
	for schema, want := range map[string]string{
		schemaText("activity.avsc"): "ba871bd10655f134",
		schemaText("follow.avsc"):   "7a49017a7a27648e",
		schemaText("features.avsc"): "94c4ba901c57c14b",
	} {
		sent := binary.LittleEndian.AppendUint64(nil, fingerprint(twmb.MustParse(schema)))
		if got := hex.EncodeToString(sent); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

// One library writes and the other reads.
func TestTidelinesOwnRecords(t *testing.T) {
	plain := single(t, schemaText("activity.avsc"), map[string]any{"actor": "a"})
	// The record ends with about, visibility ("public"), countries, attrs and deleted.
	upToAbout := string(plain[:len(plain)-11])
	activity := func(fields map[string]any) string {
		fields["actor"] = "a"
		return string(single(t, schemaText("activity.avsc"), fields))
	}
	withTime := func(millis int64) string { return activity(map[string]any{"time": millis}) }
	features := func(values map[string]any) string {
		return string(single(t, schemaText("features.avsc"), map[string]any{"entity": "a", "values": values}))
	}
	for _, c := range []struct{ value, want string }{
		{
			string(plain),
			`{"about":[],"actor":"a","attrs":{},"countries":[],"deleted":false,"id":null,"object":null,"time":null,` +
				`"verb":"post","visibility":"public"}`,
		},
		{
			activity(map[string]any{"id": "p1", "attrs": map[string]any{"string": "s", "n": int64(math.MaxInt64)}}),
			`"attrs":{"n":9223372036854775807,"string":"s"},"countries":[],"deleted":false,"id":"p1"`,
		},
		{features(map[string]any{"x": 1.5, "y": nil}), `"values":{"x":1.5,"y":null}`},
		{features(map[string]any{"x": math.Inf(1)}), `"values":{"x":"+Inf"}`},
		{withTime(-1), `"time":"1969-12-31T23:59:59.999Z"`},
		{withTime(time.Time{}.UnixMilli()), `"time":"0001-01-01T00:00:00Z"`},
		{withTime(math.MaxInt64), `time: the year 292278994 is out of range`},
		{string(plain) + "x", "1 bytes follow the record"},
		{string(plain[:12]), "malformed Avro"},
		{upToAbout + string(binary.AppendVarint(nil, 1<<30)), "a block of 1073741824 items"},
		{upToAbout + string(binary.AppendVarint(nil, math.MinInt64)), "malformed Avro"},
		{upToAbout + "\x02" + string(binary.AppendVarint(nil, 1<<40)), "malformed Avro"},
		{upToAbout + "\x02" + string(binary.AppendVarint(nil, -3)), "malformed Avro"},
	} {
		id, record, _ := SingleObject([]byte(c.value))
		writer := BuiltIn()[slices.IndexFunc(BuiltIn(), func(s *Schema) bool { return s.Fingerprints()[0] == id })]
		text, err := writer.JSON(record)
		if err != nil {
			text = []byte(err.Error())
		}
		if !strings.Contains(string(text), c.want) {
			t.Errorf("%q\n got %s\nwant %s", c.value, text, c.want)
		}
	}
}

func TestVersions(t *testing.T) {
	record := func(fields string) string { return `{"type":"record","name":"R","fields":[` + fields + `]}` }
	older := record(`{"name":"gone","type":"string"},{"name":"n","type":"int"}`)
	current := record(`{"name":"count","aliases":["n"],"type":"long"},{"name":"added","type":"string","default":"d"}`)
	r, err := NewVersions(current, older)
	if err != nil {
		t.Fatal(err)
	}
	got, err := r.Upgrade(fingerprint(twmb.MustParse(older)), "\x02x\x04"+"\x00\x06")
	if got != "\x04\x02d"+"\x06\x02d" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := r.Upgrade(1, ""); !errors.Is(err, ErrUnknownSchema) {
		t.Errorf("an unknown schema gives %v", err)
	}
	if _, err := NewVersions(record(`{"name":"required","type":"string"}`), older); err == nil {
		t.Error("a schema that can't read its predecessor was accepted")
	}
}

func schemaText(name string) string {
	text, err := schemas.Files.ReadFile(name)
	if err != nil {
		panic(err)
	}
	return string(text)
}

const (
	address = `{"type":"record","name":"Address","namespace":"geo","fields":[{"name":"city","type":"string"}]}`
	// everything has each type, names that are referred to in several ways, and itself.
	everything = `{"type":"record","name":"All","namespace":"shop","fields":[
		{"name":"home","type":["null","geo.Address"],"default":null},
		{"name":"kind","type":{"type":"enum","name":"Kind","symbols":["A","B"]}},
		{"name":"either","type":["null","Kind",{"type":"map","values":["null","geo.Address"]}]},
		{"name":"price","type":{"type":"bytes","logicalType":"decimal","precision":30,"scale":2}},
		{"name":"day","type":{"type":"int","logicalType":"date"}},
		{"name":"at","type":["null",{"type":"long","logicalType":"local-timestamp-micros"}]},
		{"name":"uuid","type":{"type":"fixed","name":"U","size":16,"logicalType":"uuid"}},
		{"name":"raw","type":{"type":"array","items":"bytes"}},
		{"name":"ratio","type":"float"},
		{"name":"next","type":["null","All"],"default":null}]}`
)

func sample(t testing.TB) (*Schema, []byte) {
	s, err := Parse(everything, address)
	if err != nil {
		t.Fatal(err)
	}
	record, err := s.parsed.Encode(map[string]any{
		"home":   map[string]any{"city": "Oslo"},
		"kind":   "B",
		"either": map[string]any{"map": map[string]any{"string": map[string]any{"city": "Rome"}}},
		"price":  big.NewRat(-1234567890123456789, 100),
		"day":    int32(-1),
		"at":     int64(1_000_001),
		"uuid":   [16]byte{0: 0xab, 15: 1},
		"raw":    [][]byte{[]byte("text"), {0xff}},
		"ratio":  float32(0.1),
	})
	if err != nil {
		t.Fatal(err)
	}
	return s, record
}

func TestEveryTypeBecomesPlainJSON(t *testing.T) {
	s, record := sample(t)
	want := `{"at":"1970-01-01T00:00:01.000001Z","day":"1969-12-31","either":{"string":{"city":"Rome"}},` +
		`"home":{"city":"Oslo"},"kind":"B","next":null,` +
		`"price":-12345678901234567.89,"ratio":0.1,"raw":["text","/w=="],` +
		`"uuid":"ab000000-0000-0000-0000-000000000001"}`
	if got, err := s.JSON(record); string(got) != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestAFewBytesCannotTakeMuchTimeOrMemory(t *testing.T) {
	block := string(binary.AppendVarint(nil, 60_000))
	const (
		nulls = `{"type":"array","items":"null"}`
		tree  = `{"type":"record","name":"R","fields":[{"name":"a","type":{"type":"array","items":"R"}}]}`
		chain = `{"type":"record","name":"R","fields":[{"name":"a","type":["null","R"]}]}`
	)
	for schema, record := range map[string]string{
		nulls: strings.Repeat(block, 80_000) + "\x00",
		tree:  strings.Repeat(block, 80_000),
		chain: strings.Repeat("\x02", 200_000) + "\x00",
	} {
		s, err := Parse(schema)
		if err != nil {
			t.Fatal(err)
		}
		_, err = s.JSON([]byte(record))
		if err == nil || !strings.Contains(err.Error(), "more than 262144 values, or is nested") {
			t.Errorf("%s: got %v", schema, err)
		}
	}
}

func FuzzRecord(f *testing.F) {
	s, record := sample(f)
	f.Add(record)
	f.Add(record[:len(record)-1])
	f.Add([]byte("\x00\x00\x04\x01\x02\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, record []byte) {
		if text, err := s.JSON(record); err == nil && !json.Valid(text) {
			t.Errorf("got %s", text)
		}
	})
}
