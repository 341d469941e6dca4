package schemaregistry

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Registry is one node's copy of Tideline's own registry. state.go explains how the copies agree.
type Registry struct {
	mirror *kafka.Mirror
	log    *slog.Logger

	// mu guards state, and is never held during I/O. Only the mirror changes the state, as it reads the topic. A
	// registration on this node takes that way too.
	mu    sync.RWMutex
	state *state
}

// Open returns once it holds what has been registered so far. The caller runs the registry, and closes it.
func Open(ctx context.Context, cluster *kafka.Cluster, log *slog.Logger) (*Registry, error) {
	r := &Registry{log: log, state: newState()}
	mirror, err := cluster.OrderedMirror(ctx, kafka.Schemas, r.apply, r.rebuild)
	if err != nil {
		return nil, err
	}
	r.mirror = mirror
	return r, nil
}

// Run follows the topic until the context ends. The routes and the decoder need it to be running.
func (r *Registry) Run(ctx context.Context) error { return r.mirror.Run(ctx) }

// Close releases the registry's connections.
func (r *Registry) Close() { r.mirror.Close() }

func (r *Registry) apply(record *kgo.Record) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.applyTo(r.state, record)
}

// rebuild starts afresh from the whole topic, at the start and after Kafka has lost records. To hold on to what was
// lost is tempting. But ids follow from the order of all claims, so a node that started later would give out others.
func (r *Registry) rebuild(records []*kgo.Record) {
	fresh := newState()
	for _, record := range records {
		r.applyTo(fresh, record)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state = fresh
}

func (r *Registry) applyTo(st *state, record *kgo.Record) {
	if err := st.apply(string(record.Key), record.Value); err != nil {
		r.log.Error("passing over a record of the schemas topic that is not valid", "offset", record.Offset, "err", err)
	}
}

// register makes a schema the next version of a subject, unless it is one already.
func (r *Registry) register(ctx context.Context, subject string, text sr.Schema) (version, error) {
	for {
		proposed, err := r.propose(subject, text)
		if err != nil {
			return version{}, err
		}
		if proposed.ID != 0 {
			return proposed, nil
		}
		// Whether the claim holds or loses, the next round finds out.
		c := claim{Subject: subject, Version: proposed.Version, Schema: text.Schema, References: text.References}
		if err := r.writeClaim(ctx, c); err != nil {
			return version{}, err
		}
	}
}

func (r *Registry) propose(subject string, text sr.Schema) (version, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.state.propose(subject, text)
}

// writeClaim returns once this node has applied the claim, and so all that came before it.
func (r *Registry) writeClaim(ctx context.Context, c claim) error {
	value, err := validate.Marshal(c)
	if err != nil {
		return refuse(invalidSchema, "%v", err)
	}
	if err := validate.CheckRecordSize(len(value)); err != nil {
		return refuse(invalidSchema, "%v", err)
	}
	if err := r.mirror.Write(ctx, claimKey+rand.Text(), value); err != nil {
		return refuseUnreachable(err)
	}
	return nil
}

// Decoder returns one that knows the registered schemas.
func (r *Registry) Decoder() *Decoder { return &Decoder{directory: r} }

func (r *Registry) byID(ctx context.Context, id int) (decodeFunc, error) {
	s := r.find(ctx, func(st *state) *schema { return st.withID(id) })
	if s == nil {
		return nil, fmt.Errorf(
			"no schema has the id %d; if the producer uses another registry, pass --schema-registry", id)
	}
	return s.avro.JSON, nil
}

func (r *Registry) byFingerprint(ctx context.Context, fingerprint uint64) (decodeFunc, error) {
	s := r.find(ctx, func(st *state) *schema { return st.byFingerprint[fingerprint] })
	if s == nil {
		return nil, errNoFingerprint(fingerprint)
	}
	return s.avro.JSON, nil
}

// find catches up before it gives up, since the schema may have been registered on another node a moment ago.
func (r *Registry) find(ctx context.Context, look func(*state) *schema) *schema {
	if s := r.findLocally(look); s != nil {
		return s
	}
	if err := r.mirror.Sync(ctx); err != nil {
		return nil // The context has ended, which the caller checks.
	}
	return r.findLocally(look)
}

func (r *Registry) findLocally(look func(*state) *schema) *schema {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return look(r.state)
}
