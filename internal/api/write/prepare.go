package write

import (
	"time"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A prepared record is valid, and encoded for its input topic.
type prepared struct {
	// key is the record's identity, so that all its versions share a partition and keep their order.
	key   []byte
	value []byte
	// id is what the receipt says of the record, on a route that returns ids.
	id string
	// authorize says why a viewer may not write the record. If it is nil, no viewer may.
	authorize func(*auth.Viewer) error
}

// A preparer validates and encodes one record of a request's body.
type preparer func(data []byte, arrival time.Time) (prepared, error)

// checkViewer refuses a record that the viewer may not write. The viewer is nil for a caller with an API key.
func (p *prepared) checkViewer(viewer *auth.Viewer) error {
	if viewer == nil {
		return nil
	}
	if p.authorize == nil {
		return auth.Forbid("", "this record is not for viewers to write; it needs an API key")
	}
	return p.authorize(viewer)
}

// encode checks the size once more, because the defaults that we add must not turn an accepted record into a dead
// letter.
func encode(key []byte, record any) (prepared, error) {
	value, err := validate.Marshal(record)
	if err != nil {
		return prepared{}, err
	}
	if err := validate.CheckRecordSize(len(value)); err != nil {
		return prepared{}, err
	}
	return prepared{key: key, value: value}, nil
}

// jsonKey returns a JSON object of strings. Its arguments are a name and a value for each member.
func jsonKey(members ...string) []byte {
	size := len("{")
	for _, text := range members {
		size += len(text) + len(`"",`)
	}
	key := make([]byte, 0, size)
	key = append(key, '{')
	for i := 0; i < len(members); i += 2 {
		if i > 0 {
			key = append(key, ',')
		}
		key = entry.AppendQuoted(key, members[i])
		key = append(key, ':')
		key = entry.AppendQuoted(key, members[i+1])
	}
	return append(key, '}')
}
