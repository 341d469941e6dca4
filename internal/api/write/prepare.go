package write

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// prepared is a valid record for an input topic. Its key is its identity, so
// that all its versions share a partition and keep their order.
type prepared struct {
	key, value []byte
	id         string
	// allowed says why a viewer may not write it. It is nil for what viewers can't reach at all.
	allowed func(*auth.Viewer) error
}

func (p *prepared) check(v *auth.Viewer) error {
	if v == nil {
		return nil
	}
	return p.allowed(v)
}

type preparer func(data []byte, arrival time.Time) (prepared, error)

func (w *Writer) prepareActivity(data []byte, arrival time.Time) (prepared, error) {
	a, err := validate.Activity(data, arrival)
	if err != nil {
		return prepared{}, err
	}
	if a.ID == "" {
		a.ID = strings.ToLower(rand.Text()[:20])
	}
	if a.Time.IsZero() {
		a.Time = arrival
	}
	p, err := activityRecord(a)
	if err != nil || len(p.value) <= validate.MaxRecordBytes {
		return p, err
	}
	// A partitioner of the first release would make it a dead letter, after we had accepted it.
	tooLarge := fmt.Sprintf("an activity of more than %d bytes with its id, time and defaults", validate.MaxRecordBytes)
	if err := format.Require(w.config.Roster.FormatLevel(), format.Digests, tooLarge); err != nil {
		return p, validate.Refuse("", "%v", err)
	}
	return p, nil
}

func activityRecord(a schemas.Activity) (prepared, error) {
	p, err := encodeUnchecked(a, "actor", a.Actor, "id", a.ID)
	if err == nil {
		err = validate.CheckActivitySize(&a, len(p.value))
	}
	p.id = a.ID
	p.allowed = func(v *auth.Viewer) error { return cmp.Or(v.CheckSelf("actor", a.Actor), v.CheckAbout(a.About)) }
	return p, err
}

func prepareFollow(data []byte, _ time.Time) (prepared, error) {
	f, err := validate.Follow(data)
	if err != nil {
		return prepared{}, err
	}
	return followRecord(f)
}

func followRecord(f schemas.Follow) (prepared, error) {
	p, err := encode(f, "follower", f.Follower, "entity", f.Entity, "relation", string(f.Relation))
	p.allowed = func(v *auth.Viewer) error {
		if err := v.CheckSelf("follower", f.Follower); err != nil || f.Deleted || f.Relation != schemas.Follows {
			return err
		}
		return v.CheckFollows(f.Entity)
	}
	return p, err
}

func prepareFeatures(data []byte, _ time.Time) (prepared, error) {
	f, err := validate.Features(data)
	if err != nil {
		return prepared{}, err
	}
	return encode(f, "entity", f.Entity, "id", f.ID)
}

// encode takes the key's members as pairs of a name and a value.
func encode(v any, key ...string) (prepared, error) {
	p, err := encodeUnchecked(v, key...)
	if err != nil {
		return p, err
	}
	// The defaults we add must not turn an accepted record into a dead letter.
	return p, validate.CheckRecordSize(len(p.value))
}

func encodeUnchecked(v any, key ...string) (p prepared, err error) {
	separator := byte('{')
	for i := 0; i < len(key); i += 2 {
		p.key = append(entry.AppendQuoted(append(p.key, separator), key[i]), ':')
		p.key = entry.AppendQuoted(p.key, key[i+1])
		separator = ','
	}
	p.key = append(p.key, '}')
	p.value, err = validate.Marshal(v)
	return p, err
}
