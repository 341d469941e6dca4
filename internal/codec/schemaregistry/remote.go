package schemaregistry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Remote says how to reach a Confluent schema registry.
type Remote struct {
	URLs           []string
	User, Password string
	Transport      http.RoundTripper
}

type remote struct {
	client  *sr.Client
	known   *lru.Cache[int, format]
	waiting prometheus.Gauge
	log     *slog.Logger
}

// Decoder returns one that fetches each schema once.
func (r *Remote) Decoder(log *slog.Logger, metrics prometheus.Registerer) (*Decoder, error) {
	options := []sr.ClientOpt{sr.URLs(r.URLs...), sr.HTTPClient(&http.Client{Transport: r.Transport, Timeout: 10 * time.Second}), sr.UserAgent("tideline")}
	if r.User != "" {
		options = append(options, sr.BasicAuth(r.User, r.Password))
	}
	client, err := sr.NewClient(options...)
	known, _ := lru.New[int, format](maxVersions) // It fails only for a size below 1.
	waiting := promauto.With(metrics).NewGauge(prometheus.GaugeOpts{
		Name: "tideline_schema_registry_waiting",
		Help: "Consumers that are held up until the schema registry answers.",
	})
	return &Decoder{&remote{client, known, waiting, log}}, err
}

func (*remote) byFingerprint(_ context.Context, fingerprint uint64) (format, error) {
	return nil, errNoFingerprint(fingerprint)
}

func (r *remote) byID(ctx context.Context, id int) (format, error) {
	if read, ok := r.known.Get(id); ok {
		return read, nil
	}
	schema, err := r.fetch(ctx, func() (sr.Schema, error) { return r.client.SchemaByID(ctx, id) })
	var references []string
	if err == nil {
		references, err = resolve(schema.References, func(to sr.SchemaReference) (sr.Schema, error) {
			return r.fetch(ctx, func() (sr.Schema, error) {
				// A version that has been deleted softly still serves those that refer to it.
				found, err := r.client.SchemaByVersion(sr.WithParams(ctx, sr.ShowDeleted), to.Subject, to.Version)
				return found.Schema, err
			})
		})
	}
	if err != nil {
		return nil, fmt.Errorf("schema %d: %w", id, err)
	}
	read := formatOf(id, schema, references)
	r.known.Add(id, read)
	return read, nil
}

func formatOf(id int, schema sr.Schema, references []string) format {
	if schema.Type == sr.TypeJSON {
		return func(record []byte) ([]byte, error) { return record, nil }
	}
	err := fmt.Errorf("it is %v, and Tideline reads Avro and JSON", schema.Type)
	if schema.Type == sr.TypeAvro {
		var parsed *avro.Schema
		parsed, err = avro.Parse(schema.Schema, references...)
		if err == nil {
			return parsed.JSON
		}
	}
	return func([]byte) ([]byte, error) { return nil, fmt.Errorf("schema %d: %w", id, err) }
}

// fetch asks until the registry has the schema or says in its own words that there is none.
// A wrong password, or a proxy's 404, is the operator's to mend, and no fault of the record.
func (r *remote) fetch(ctx context.Context, ask func() (sr.Schema, error)) (schema sr.Schema, absent error) {
	var warned time.Time
	err := kafka.Retry(ctx, func() (err error) {
		schema, err = ask()
		if refusal, ok := errors.AsType[*sr.ResponseError](err); ok && refusal.ErrorCode/100 == http.StatusNotFound {
			absent = fmt.Errorf("the registry says: %w", err)
			err = nil
		} else if err != nil && ctx.Err() == nil && time.Since(warned) > time.Minute {
			if warned.IsZero() {
				r.waiting.Inc()
			}
			warned = time.Now()
			r.log.Warn("waiting for the schema registry; no record is lost meanwhile", "err", err)
		}
		return err
	})
	if !warned.IsZero() {
		r.waiting.Dec()
	}
	return schema, errors.Join(absent, err)
}

const maxReferences = 200

// resolve returns the texts of all the schemas that some references lead to, each after those that it needs.
func resolve(references []sr.SchemaReference, find func(sr.SchemaReference) (sr.Schema, error)) (texts []string, _ error) {
	seen := make(map[sr.SchemaReference]bool)
	var visit func([]sr.SchemaReference) error
	visit = func(references []sr.SchemaReference) error {
		for _, to := range references {
			if seen[to] {
				continue
			} else if seen[to] = true; len(seen) > maxReferences {
				return fmt.Errorf("it has more than %d references", maxReferences)
			}
			schema, err := find(to)
			if err != nil {
				return fmt.Errorf("version %d of %q: %w", to.Version, to.Subject, err)
			}
			if err := visit(schema.References); err != nil {
				return err
			}
			texts = append(texts, schema.Schema)
		}
		return nil
	}
	err := visit(references)
	return texts, err
}
