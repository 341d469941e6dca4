package schemaregistry

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/codec/avro"
)

// The topic has two kinds of key:
//
//	claim/RANDOM    a claim, as JSON; compaction never removes one
//	level/SUBJECT   a level of compatibility, which with no subject is the default
//
// A claim asks for a schema to be one version of a subject, and holds if that is the
// subject's next. Ids go to new schemas in the order of the log. So all nodes agree
// with no leader, and of two that claim the same version, the later checks again.
const (
	claimKey = "claim/"
	levelKey = "level/"
)

type claim struct {
	Subject    string               `json:"subject"`
	Version    int                  `json:"version"`
	Schema     string               `json:"schema"`
	References []sr.SchemaReference `json:"references,omitempty"`
}

// maxVersions bounds the versions of all subjects together, which every node holds in memory.
const maxVersions = 10_000

// A ledger is what the topic's records add up to.
type ledger struct {
	schemas      []*schema // By id, from 1.
	byIdentity   map[string]*schema
	fingerprints map[uint64]*schema
	subjects     map[string][]*schema
	versions     int
	levels       map[string]sr.CompatibilityLevel
}

type schema struct {
	*avro.Schema
	id   int // 0 until it is registered.
	text sr.Schema
	// identity is the same for texts that differ only in spacing and in the order of keys.
	identity string
}

func newLedger() ledger {
	return ledger{
		byIdentity:   make(map[string]*schema),
		fingerprints: make(map[uint64]*schema),
		subjects:     make(map[string][]*schema),
		levels:       make(map[string]sr.CompatibilityLevel),
	}
}

func (l *ledger) apply(key string, value []byte) error {
	if subject, ok := strings.CutPrefix(key, levelKey); ok {
		var level sr.CompatibilityLevel
		err := level.UnmarshalText(value)
		l.levels[subject] = level
		return err
	}
	var c claim
	if err := json.Unmarshal(value, &c); err != nil || c.Version != len(l.subjects[c.Subject])+1 {
		return err
	}
	s, err := l.parse(sr.Schema{Schema: c.Schema, References: c.References})
	if err != nil {
		return err
	}
	if s.id == 0 {
		l.schemas = append(l.schemas, s)
		s.id, l.byIdentity[s.identity] = len(l.schemas), s
		for _, fingerprint := range s.Fingerprints() {
			l.fingerprints[fingerprint] = s
		}
	}
	l.subjects[c.Subject], l.versions = append(l.subjects[c.Subject], s), l.versions+1
	return nil
}

// parse returns the schema as it is registered, if it is.
func (l *ledger) parse(text sr.Schema) (*schema, error) {
	invalid := func(err error) error {
		return refuse(http.StatusUnprocessableEntity, 42201, "the schema is invalid: %v", err)
	}
	if text.Type != sr.TypeAvro {
		return nil, invalid(errors.New("Tideline's registry takes Avro alone")) //nolint:staticcheck // It is a name.
	}
	var tree any
	decoder := json.NewDecoder(bytes.NewBufferString(text.Schema))
	decoder.UseNumber()
	if decoder.Decode(&tree) != nil {
		return nil, invalid(errors.New("it is not JSON"))
	}
	sorted, _ := json.Marshal(tree) // What was decoded can be encoded.
	s := &schema{text: sr.Schema{Schema: text.Schema, References: text.References}, identity: fmt.Sprint(string(sorted), text.References)}
	if known := l.byIdentity[s.identity]; known != nil {
		return known, nil
	}
	references, err := resolve(text.References, func(to sr.SchemaReference) (sr.Schema, error) {
		if versions := l.subjects[to.Subject]; to.Version >= 1 && to.Version <= len(versions) {
			return versions[to.Version-1].text, nil
		}
		return sr.Schema{}, errors.New("it is not registered")
	})
	if err == nil {
		s.Schema, err = avro.Parse(text.Schema, references...)
	}
	if err != nil {
		return nil, invalid(err)
	}
	return s, nil
}

func (l *ledger) level(subject string) sr.CompatibilityLevel {
	return cmp.Or(l.levels[subject], l.levels[""], sr.CompatBackward)
}

// check says why a schema can't follow some versions at a level of compatibility.
func check(level sr.CompatibilityLevel, s *schema, versions []*schema) error {
	kind, transitive := strings.CutSuffix(level.String(), "_TRANSITIVE")
	for i, earlier := range versions {
		if !transitive && i < len(versions)-1 {
			continue
		}
		if err := s.CheckReads(earlier.Schema); err != nil && (kind == "BACKWARD" || kind == "FULL") {
			return fmt.Errorf("it can't read what version %d wrote: %w", i+1, err)
		}
		if err := earlier.CheckReads(s.Schema); err != nil && (kind == "FORWARD" || kind == "FULL") {
			return fmt.Errorf("version %d can't read what it writes: %w", i+1, err)
		}
	}
	return nil
}
