package schemas

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/twmb/avro"
)

func single(t testing.TB, schema string, record map[string]any) []byte {
	t.Helper()
	value, err := avro.MustParse(schema).AppendSingleObject(nil, record)
	if err != nil {
		t.Fatal(err)
	}
	return value
}

// Producers have these in their records. They were computed with fastavro.
func TestFingerprintsNeverChange(t *testing.T) {
	for schema, want := range map[string]string{
		schemaText("activity.avsc"): "ba871bd10655f134", schemaText("follow.avsc"): "7a49017a7a27648e", schemaText("features.avsc"): "94c4ba901c57c14b",
	} {
		if got := hex.EncodeToString(binary.LittleEndian.AppendUint64(nil, fingerprint(avro.MustParse(schema)))); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

// One library writes and the other reads.
func TestToJSON(t *testing.T) {
	plain := single(t, schemaText("activity.avsc"), map[string]any{"actor": "a"})
	// The record ends with about, visibility ("public"), countries, attrs and deleted.
	upToAbout := string(plain[:len(plain)-11])
	withTime := func(millis int64) string {
		return string(single(t, schemaText("activity.avsc"), map[string]any{"actor": "a", "time": millis}))
	}
	for _, c := range []struct{ value, want string }{
		{`{"actor":"a"}`, `{"actor":"a"}`},
		{string(plain), `{"about":[],"actor":"a","attrs":{},"countries":[],"deleted":false,"id":null,"object":null,"time":null,"verb":"post","visibility":"public"}`},
		{
			string(single(t, schemaText("activity.avsc"), map[string]any{"actor": "a", "id": "p1", "attrs": map[string]any{"string": "s", "n": int64(math.MaxInt64)}})),
			`"attrs":{"n":9223372036854775807,"string":"s"},"countries":[],"deleted":false,"id":"p1"`,
		},
		{string(single(t, schemaText("features.avsc"), map[string]any{"entity": "a", "values": map[string]any{"x": 1.5, "y": nil}})), `"values":{"x":1.5,"y":null}`},
		{string(single(t, schemaText("features.avsc"), map[string]any{"entity": "a", "values": map[string]any{"x": math.Inf(1)}})), `values: x: +Inf is not a finite number`},
		{withTime(-1), `"time":"1969-12-31T23:59:59.999Z"`},
		{withTime(time.Time{}.UnixMilli()), `"time":"0001-01-01T00:00:00Z"`},
		{withTime(math.MaxInt64), `time: the year 292278994 is out of range`},
		{string(plain) + "x", "1 bytes follow the record"},
		{string(plain[:5]), "malformed Avro"},
		{upToAbout + string(binary.AppendVarint(nil, 1<<30)), "exceeds MaxBlockCount"},
		{upToAbout + string(binary.AppendVarint(nil, math.MinInt64)), "malformed Avro"},
		{upToAbout + "\x02" + string(binary.AppendVarint(nil, 1<<40)), "malformed Avro"},
		{upToAbout + "\x02" + string(binary.AppendVarint(nil, -3)), "malformed Avro"},
	} {
		text, err := ToJSON([]byte(c.value))
		if err != nil {
			text = []byte(err.Error())
		}
		if !strings.Contains(string(text), c.want) {
			t.Errorf("%q\n got %s\nwant %s", c.value, text, c.want)
		}
	}
}

func TestRegistry(t *testing.T) {
	record := func(fields string) string { return `{"type":"record","name":"R","fields":[` + fields + `]}` }
	older := record(`{"name":"gone","type":"string"},{"name":"n","type":"int"}`)
	r, err := NewRegistry(record(`{"name":"count","aliases":["n"],"type":"long"},{"name":"added","type":"string","default":"d"}`), older)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := r.Upgrade(fingerprint(avro.MustParse(older)), "\x02x\x04"+"\x00\x06"); got != "\x04\x02d"+"\x06\x02d" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := r.Upgrade(1, ""); !errors.Is(err, ErrUnknownSchema) {
		t.Errorf("an unknown schema gives %v", err)
	}
	if _, err := NewRegistry(record(`{"name":"required","type":"string"}`), older); err == nil {
		t.Error("a schema that can't read its predecessor was accepted")
	}
}

func schemaText(name string) string {
	text, err := files.ReadFile(name)
	if err != nil {
		panic(err)
	}
	return string(text)
}
