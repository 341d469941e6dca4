package change

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/linkedin/goavro/v2"
	"github.com/twmb/avro"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/schemas"
)

var (
	version  = Version{Time: 1_700_000_000_000, Sequence: 5<<16 | 9}
	digested = Version{Time: version.Time, Sequence: version.Sequence, Digest: -77}
	activity = entry.NewKey("ann", "p1")
	likes    = []entry.Feature{{Name: "likes", Value: 12}}
	post     = entry.NewEntry(&schemas.Activity{
		Actor:      "ann",
		ID:         "p1",
		Verb:       "post",
		Time:       time.Unix(-1, 5),
		Object:     "o",
		About:      []string{"firm", "bob"},
		Visibility: schemas.Followers,
		Countries:  []string{"DE"},
		Attrs:      []byte(`{"a":1}`),
	})
)

// samplesOf returns changes that use all the fields of a kind between them.
func samplesOf(t testing.TB, kind Kind) []Change {
	features := entry.Features(entry.AppendFeatures(nil, likes))
	switch kind {
	case Filed:
		return []Change{
			{Kind: Filed, Entity: "firm", Version: version, Activity: activity, Entry: post},
			{Kind: Filed, Entity: "firm", Version: digested, Activity: activity, Entry: post},
		}
	case Withdrawn, Deleted:
		return []Change{
			{Kind: kind, Entity: "firm", Version: version, Activity: activity},
			{Kind: kind, Entity: "firm", Version: digested, Activity: activity},
		}
	case Related:
		var samples []Change
		for relation := range Relation(RelationCount) {
			c := Change{Kind: Related, Entity: "ann", Version: version, Relation: relation, Target: "bob", Ended: true}
			samples = append(samples, c)
		}
		return samples
	case Measured:
		return []Change{
			{Kind: Measured, Entity: "ann", Version: version, Activity: activity, Features: features},
			{Kind: Measured, Entity: "ann", Version: version, Features: features},
		}
	case Expired:
		return []Change{{Kind: Expired, Before: -7}}
	case Settled:
		return []Change{{Kind: Settled, Before: 7}}
	}
	t.Fatalf("kind %d has no samples", kind)
	return nil
}

func allSamples(t testing.TB) (samples []Change) {
	for kind := range Kind(KindCount) {
		samples = append(samples, samplesOf(t, kind)...)
	}
	return samples
}

// rewrite decodes with one Avro library and encodes with the other.
func rewrite(t *testing.T, schema string, data []byte) (native any, again []byte) {
	t.Helper()
	codec, err := goavro.NewCodec(schema)
	if err != nil {
		t.Fatal(err)
	}
	native, rest, err := codec.NativeFromBinary(data)
	if err != nil || len(rest) > 0 {
		t.Fatalf("%v, with %d bytes left", err, len(rest))
	}
	again, err = avro.MustParse(schema).Encode(native)
	if err != nil {
		t.Fatal(err)
	}
	return native, again
}

func TestChangesAreTheAvroThatTheirSchemaDescribes(t *testing.T) {
	samples := allSamples(t)
	keys := make(map[string]bool)
	for _, c := range samples {
		key := c.AppendKey(nil)
		value := c.AppendValue(nil)
		schema := Schema
		if c.Version.Digest == 0 {
			schema = level1Schema
		}
		if _, again := rewrite(t, schema, value[10:]); string(again) != string(value[10:]) {
			t.Errorf("got %q, the libraries write %q", value[10:], again)
		}
		if decoded, err := Decode(key, value); decoded != c || err != nil {
			t.Errorf("got %+v, %v; want %+v", decoded, err, c)
		}
		keys[string(key)] = true
	}
	if len(keys) != len(samples) {
		t.Error("two changes have the same key")
	}
}

func TestAChangeWithNoDigestIsWhatTheFirstReleaseWrote(t *testing.T) {
	c := samplesOf(t, Deleted)[0]
	got := fmt.Sprintf("%x %x", c.AppendKey(nil), c.AppendValue(nil))
	const want = "00540280a0abfef962928028fce5dff459adf342 " +
		"c301b96674c6b9c550a3086669726d80a0abfef9629280280406616e6e047031"
	if got != want {
		t.Errorf("got %s", got)
	}
}

func TestEntriesAreTheAvroThatTheirSchemaDescribes(t *testing.T) {
	native, _ := rewrite(t, entry.Schema, []byte(post.WithFeatures(likes)))
	const want = `map[about:[firm bob] actor:ann attrs:{"a":1} countries:[DE] ` +
		`features:map[likes:12] id:p1 object:o time:-999999995 verb:post visibility:followers]`
	if got := fmt.Sprint(native); got != want {
		t.Errorf("got %s", got)
	}
}

func TestARecordOfALaterReleaseIsNotTakenForAStray(t *testing.T) {
	c := samplesOf(t, Filed)[0]
	key := c.AppendKey(nil)
	value := c.AppendValue(nil)
	value[2]++
	if _, err := Decode(key, value); !errors.Is(err, ErrTooNew) {
		t.Errorf("got %v", err)
	}
	if _, err := Decode([]byte("theirs"), value); err == nil || errors.Is(err, ErrTooNew) {
		t.Errorf("a stray gives %v", err)
	}
}

// Earlier releases know these schemas by their fingerprints, and stop at any other.
func TestReleasedSchemasNeverChange(t *testing.T) {
	got := fmt.Sprintf("%016x %016x", level1Fingerprint, changeFingerprint)
	if got != "a350c5b9c67466b9 8c75c727ef315f5a" {
		t.Errorf("the fingerprints are %s", got)
	}
}

func TestAKindOrARelationThatTheSchemaLacksIsNotTakenForAnother(t *testing.T) {
	marker := Change{Kind: Expired, Before: 1}
	unknownKind := marker.AppendValue(nil)
	unknownKind[len(unknownKind)-2] = avrobin.AppendLong(nil, KindCount)[0]
	related := Change{Kind: Related, Entity: "ann", Relation: RelationCount, Target: "bob"}
	for _, value := range [][]byte{unknownKind, related.AppendValue(nil)} {
		if c, err := Decode([]byte(keyPrefix), value); !errors.Is(err, avrobin.ErrMalformed) {
			t.Errorf("%x gives %+v, %v", value, c, err)
		}
	}
}

func TestAnUnknownKindIsNeverEncoded(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("the change was encoded")
		}
	}()
	c := Change{Kind: KindCount}
	c.AppendValue(nil)
}

func FuzzWhatDecodesEncodesToTheSameChange(f *testing.F) {
	for _, c := range allSamples(f) {
		f.Add(c.AppendValue(nil))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		c, err := Decode([]byte(keyPrefix), value)
		if err != nil {
			return
		}
		if again, err := Decode(c.AppendKey(nil), c.AppendValue(nil)); again != c || err != nil {
			t.Errorf("%+v became %+v, %v", c, again, err)
		}
		if c.Kind == Filed {
			if blob, err := entry.DecodeBlob(string(c.Entry+c.Entry), 2); err != nil || blob.Entry(1) != c.Entry {
				t.Errorf("a blob of the entry gives %v", err)
			}
		}
	})
}
