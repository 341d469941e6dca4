package schemaregistry

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/codec/avro"
)

// A producer puts a schema's id into each record, and any node may read that record, years later. So all nodes must
// give an id the same meaning for good. They must also agree on each subject's versions, although any of them takes
// registrations. Confluent's registry elects a leader for that. This one lets the order of a log decide.
//
// The log is the topic "schemas", which has one partition and two kinds of key:
//
//	claim/RANDOM    a claim, as JSON
//	level/SUBJECT   a level of compatibility; with no subject, the default
//
// A claim says "this schema is version N of this subject". Every node applies all records in order, by these rules:
//
//  1. A claim holds if N is the subject's next version and the schema is valid. Otherwise it changes nothing.
//  2. If a claim holds and its schema is new, that schema gets the next id. Ids are not written anywhere.
//
// The rules read nothing but earlier claims. So the state is a function of the log, and nodes that have read equally
// far agree. For that reason the rules can never change: a release that judged one old claim otherwise would number all
// later schemas otherwise.
//
// To register a schema, a node checks its compatibility with the N-1 versions that it knows, writes a claim for N, and
// reads the log up to that claim. If the claim holds, those N-1 versions were all that there were, so the check was
// valid. If another claim for N came first, the node's own has no effect, and it starts again: it now finds its schema
// registered, or checks it against the winner. Each lost round is another node's success, so somebody always gets on.
//
// Three simpler ways are tempting:
//
//   - To let the writer choose the id. Two nodes that register under different subjects at once would choose the same.
//   - To use the subject and version as the key. Compaction keeps the last record of a key, which is the loser's. Under
//     a random key, no claim is ever removed.
//   - To check compatibility when a claim is applied. Compaction removes old levels, so a node that starts later would
//     judge old claims by another level. As it is, a registration that is under way may miss a new level.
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

// A state is what the topic's records add up to. It does no I/O and has no lock; the [Registry] guards it.
type state struct {
	// schemas are in the order of their ids, which start at 1.
	schemas       []*schema
	byIdentity    map[string]*schema
	byFingerprint map[uint64]*schema
	// subjects has the versions of each subject, which start at 1. versionCount is the number of all.
	subjects     map[string][]*schema
	versionCount int
	levels       map[string]sr.CompatibilityLevel
}

// A schema never changes once it is registered. There is one for each identity, so pointers can be compared.
type schema struct {
	avro *avro.Schema
	id   int // 0 until it is registered.
	text sr.Schema
	// identity is the same for texts that differ only in spacing and in the order of keys.
	identity string
}

// A version is one of a subject, as Confluent's API shows it.
type version struct {
	Subject string `json:"subject"`
	Version int    `json:"version"`
	ID      int    `json:"id"`
	sr.Schema
}

func newState() *state {
	return &state{
		byIdentity:    make(map[string]*schema),
		byFingerprint: make(map[uint64]*schema),
		subjects:      make(map[string][]*schema),
		levels:        make(map[string]sr.CompatibilityLevel),
	}
}

// apply takes the next record of the topic. A claim that has lost is no error.
func (st *state) apply(key string, value []byte) error {
	if subject, ok := strings.CutPrefix(key, levelKey); ok {
		var level sr.CompatibilityLevel
		err := level.UnmarshalText(value)
		st.levels[subject] = level // One that is not valid unsets the level, as it would once the topic is compacted.
		return err
	}
	var c claim
	if err := json.Unmarshal(value, &c); err != nil {
		return err
	}
	if c.Version != st.nextVersion(c.Subject) {
		return nil
	}
	s, err := st.parse(sr.Schema{Schema: c.Schema, References: c.References})
	if err != nil {
		return err
	}
	if s.id == 0 {
		st.assignID(s)
	}
	st.subjects[c.Subject] = append(st.subjects[c.Subject], s)
	st.versionCount++
	return nil
}

func (st *state) assignID(s *schema) {
	st.schemas = append(st.schemas, s)
	s.id = len(st.schemas)
	st.byIdentity[s.identity] = s
	for _, fingerprint := range s.avro.Fingerprints() {
		st.byFingerprint[fingerprint] = s
	}
}

func (st *state) nextVersion(subject string) int { return len(st.subjects[subject]) + 1 }

// withID returns nil for an id that no schema has.
func (st *state) withID(id int) *schema {
	if id < 1 || id > len(st.schemas) {
		return nil
	}
	return st.schemas[id-1]
}

// version returns one that exists.
func (st *state) version(subject string, number int) version {
	s := st.subjects[subject][number-1]
	return version{Subject: subject, Version: number, ID: s.id, Schema: s.text}
}

// versionOf returns the version of a subject that a schema is, if any.
func (st *state) versionOf(subject string, s *schema) (_ version, ok bool) {
	i := slices.Index(st.subjects[subject], s)
	if i < 0 {
		return version{}, false
	}
	return st.version(subject, i+1), true
}

func (st *state) level(subject string) sr.CompatibilityLevel {
	return cmp.Or(st.levels[subject], st.levels[""], sr.CompatBackward)
}

// propose returns the version of a subject that a schema is or, with no id, the one that it may claim.
func (st *state) propose(subject string, text sr.Schema) (version, error) {
	s, err := st.parse(text)
	if err != nil {
		return version{}, err
	}
	if registered, ok := st.versionOf(subject, s); ok {
		return registered, nil
	}
	level := st.level(subject)
	if err := checkCompatibility(level, s, st.subjects[subject]); err != nil {
		return version{}, refuse(incompatible,
			"the schema is not %v compatible in the subject %q: %v", level, subject, err)
	}
	if st.versionCount >= maxVersions {
		return version{}, refuse(notPermitted, "the registry has %d versions, which is its limit", maxVersions)
	}
	return version{Version: st.nextVersion(subject)}, nil
}

// parse returns the registered schema that a text is, or else a new one with no id. It changes nothing.
func (st *state) parse(text sr.Schema) (*schema, error) {
	if text.Type != sr.TypeAvro {
		return nil, refuseSchema("Tideline's registry takes Avro alone")
	}
	identity, ok := identityOf(text)
	if !ok {
		return nil, refuseSchema("it is not JSON")
	}
	if known := st.byIdentity[identity]; known != nil {
		return known, nil
	}
	references, err := resolveReferences(text.References, st.referredTo)
	if err != nil {
		return nil, refuseSchema(err.Error())
	}
	parsed, err := avro.Parse(text.Schema, references...)
	if err != nil {
		return nil, refuseSchema(err.Error())
	}
	stored := sr.Schema{Schema: text.Schema, References: text.References}
	return &schema{avro: parsed, text: stored, identity: identity}, nil
}

func refuseSchema(cause string) error {
	return refuse(invalidSchema, "the schema is invalid: %s", cause)
}

func (st *state) referredTo(by sr.SchemaReference) (sr.Schema, error) {
	versions := st.subjects[by.Subject]
	if by.Version < 1 || by.Version > len(versions) {
		return sr.Schema{}, errors.New("it is not registered")
	}
	return versions[by.Version-1].text, nil
}

// identityOf is not Avro's canonical form, which drops defaults. A schema that gains a default is a new one.
func identityOf(text sr.Schema) (_ string, isJSON bool) {
	var tree any
	decoder := json.NewDecoder(strings.NewReader(text.Schema))
	decoder.UseNumber()
	if err := decoder.Decode(&tree); err != nil {
		return "", false
	}
	sorted, _ := json.Marshal(tree) // What was decoded can be encoded.
	return fmt.Sprint(string(sorted), text.References), true
}

// checkCompatibility says why a schema can't follow some versions at a level of compatibility.
func checkCompatibility(level sr.CompatibilityLevel, s *schema, versions []*schema) error {
	direction, transitive := strings.CutSuffix(level.String(), "_TRANSITIVE")
	backward := direction == "BACKWARD" || direction == "FULL"
	forward := direction == "FORWARD" || direction == "FULL"
	for i, earlier := range versions {
		if !transitive && i < len(versions)-1 {
			continue
		}
		if err := s.avro.CheckReads(earlier.avro); backward && err != nil {
			return fmt.Errorf("it can't read what version %d wrote: %w", i+1, err)
		}
		if err := earlier.avro.CheckReads(s.avro); forward && err != nil {
			return fmt.Errorf("version %d can't read what it writes: %w", i+1, err)
		}
	}
	return nil
}
