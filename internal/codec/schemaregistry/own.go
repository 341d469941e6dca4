package schemaregistry

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// Own is one node's copy of Tideline's own registry.
type Own struct {
	*kafka.Mirror
	mu sync.RWMutex
	ledger
}

// Open returns once it holds what has been registered so far.
func Open(ctx context.Context, cluster *kafka.Cluster, log *slog.Logger) (o *Own, err error) {
	o = &Own{ledger: newLedger()}
	take := func(l *ledger, r *kgo.Record) {
		if err := l.apply(string(r.Key), r.Value); err != nil {
			log.Error("passing over a record of the schemas topic that is not valid", "offset", r.Offset, "err", err)
		}
	}
	apply := func(r *kgo.Record) {
		o.mu.Lock()
		defer o.mu.Unlock()
		take(&o.ledger, r)
	}
	// Ids follow from the order of all claims, so nodes agree on them only if each has the claims that Kafka has.
	replace := func(records []*kgo.Record) {
		fresh := newLedger()
		for _, r := range records {
			take(&fresh, r)
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		o.ledger = fresh
	}
	o.Mirror, err = cluster.Ledger(ctx, kafka.Schemas, apply, replace)
	return o, err
}

// Decoder returns one that knows the registered schemas.
func (o *Own) Decoder() *Decoder { return &Decoder{o} }

func (o *Own) byID(ctx context.Context, id int) (format, error) {
	if s := o.find(ctx, func() *schema { return o.withID(id) }); s != nil {
		return s.JSON, nil
	}
	return nil, fmt.Errorf("no schema has the id %d; if the producer uses another registry, pass --schema-registry", id)
}

func (l *ledger) withID(id int) *schema {
	if id < 1 || id > len(l.schemas) {
		return nil
	}
	return l.schemas[id-1]
}

func (o *Own) byFingerprint(ctx context.Context, fingerprint uint64) (format, error) {
	if s := o.find(ctx, func() *schema { return o.fingerprints[fingerprint] }); s != nil {
		return s.JSON, nil
	}
	return nil, errNoFingerprint(fingerprint)
}

// find catches up before it gives up, since the schema may have been registered on another node a moment ago.
func (o *Own) find(ctx context.Context, look func() *schema) (s *schema) {
	o.read(func() { s = look() })
	if s == nil && o.Sync(ctx) == nil {
		o.read(func() { s = look() })
	}
	return s
}

func (o *Own) read(do func()) {
	o.mu.RLock()
	defer o.mu.RUnlock()
	do()
}

// register makes a schema the next version of a subject, unless it is one already.
func (o *Own) register(ctx context.Context, subject string, text sr.Schema) (v version, err error) {
	for {
		o.read(func() { v, err = o.place(subject, text) })
		if err != nil || v.ID != 0 {
			return v, err
		}
		value, err := validate.Marshal(claim{subject, v.Version, text.Schema, text.References})
		if err := cmp.Or(err, validate.CheckRecordSize(len(value))); err != nil {
			return v, refuse(http.StatusUnprocessableEntity, 42201, "%v", err)
		}
		if err := o.Write(ctx, claimKey+rand.Text(), value); err != nil {
			return v, unreachable(err)
		}
	}
}

// place returns the version that a schema is or, with no id, the one that it may become.
func (l *ledger) place(subject string, text sr.Schema) (version, error) {
	s, err := l.parse(text)
	if err != nil {
		return version{}, err
	}
	versions := l.subjects[subject]
	if i := slices.Index(versions, s); i >= 0 {
		return l.version(subject, i+1), nil
	}
	if err := check(l.level(subject), s, versions); err != nil {
		return version{}, refuse(http.StatusConflict, http.StatusConflict, "the schema is not %v compatible in the subject %q: %v", l.level(subject), subject, err)
	} else if l.versions >= maxVersions {
		return version{}, refuse(http.StatusUnprocessableEntity, 42205, "the registry has %d versions, which is its limit", maxVersions)
	}
	return version{Version: len(versions) + 1}, nil
}
