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

const (
	// fetchTimeout bounds one call to the registry.
	fetchTimeout = 10 * time.Second
	// warningInterval is how often a consumer says that it still waits.
	warningInterval = time.Minute
)

// A remoteDirectory finds schemas in a Confluent registry. It has no lock, as its parts are safe for concurrent use.
type remoteDirectory struct {
	client *sr.Client
	// known has the schemas that have been fetched, by id. That an id is absent is not remembered: it may come to be.
	known   *lru.Cache[int, decodeFunc]
	waiting prometheus.Gauge
	log     *slog.Logger
}

// Decoder returns one that fetches each schema once.
func (r *Remote) Decoder(log *slog.Logger, metrics prometheus.Registerer) (*Decoder, error) {
	options := []sr.ClientOpt{
		sr.URLs(r.URLs...),
		sr.HTTPClient(&http.Client{Transport: r.Transport, Timeout: fetchTimeout}),
		sr.UserAgent("tideline"),
	}
	if r.User != "" {
		options = append(options, sr.BasicAuth(r.User, r.Password))
	}
	client, err := sr.NewClient(options...)
	if err != nil {
		return nil, err
	}
	known, _ := lru.New[int, decodeFunc](maxVersions) // It fails only for a size below 1.
	waiting := promauto.With(metrics).NewGauge(prometheus.GaugeOpts{
		Name: "tideline_schema_registry_waiting",
		Help: "Consumers that are held up until the schema registry answers.",
	})
	return &Decoder{directory: &remoteDirectory{client: client, known: known, waiting: waiting, log: log}}, nil
}

// byFingerprint finds nothing, since Confluent's API has no such look-up.
func (*remoteDirectory) byFingerprint(_ context.Context, fingerprint uint64) (decodeFunc, error) {
	return nil, errNoFingerprint(fingerprint)
}

func (d *remoteDirectory) byID(ctx context.Context, id int) (decodeFunc, error) {
	if decode, ok := d.known.Get(id); ok {
		return decode, nil
	}
	text, references, err := d.fetchWithReferences(ctx, id)
	if err != nil {
		return nil, fmt.Errorf("schema %d: %w", id, err)
	}
	decode, unusable := decoderFor(text, references)
	if unusable != nil {
		// An id never changes its schema, so this is remembered too.
		decode = func([]byte) ([]byte, error) { return nil, fmt.Errorf("schema %d: %w", id, unusable) }
	}
	d.known.Add(id, decode)
	return decode, nil
}

func (d *remoteDirectory) fetchWithReferences(ctx context.Context, id int) (sr.Schema, []string, error) {
	text, err := d.fetch(ctx, func() (sr.Schema, error) { return d.client.SchemaByID(ctx, id) })
	if err != nil {
		return sr.Schema{}, nil, err
	}
	references, err := resolveReferences(text.References, func(reference sr.SchemaReference) (sr.Schema, error) {
		return d.fetchVersion(ctx, reference.Subject, reference.Version)
	})
	return text, references, err
}

func (d *remoteDirectory) fetchVersion(ctx context.Context, subject string, number int) (sr.Schema, error) {
	return d.fetch(ctx, func() (sr.Schema, error) {
		// A version that has been deleted softly still serves those that refer to it.
		found, err := d.client.SchemaByVersion(sr.WithParams(ctx, sr.ShowDeleted), subject, number)
		return found.Schema, err
	})
}

func decoderFor(text sr.Schema, references []string) (decodeFunc, error) {
	if text.Type == sr.TypeJSON {
		return func(record []byte) ([]byte, error) { return record, nil }, nil
	}
	if text.Type != sr.TypeAvro {
		return nil, fmt.Errorf("it is %v, and Tideline reads Avro and JSON", text.Type)
	}
	parsed, err := avro.Parse(text.Schema, references...)
	if err != nil {
		return nil, err
	}
	return parsed.JSON, nil
}

// fetch asks until the registry has the schema or says in its own words that there is none, or the context ends.
//
// To give up at any status of 4xx is tempting. But a wrong password, or a proxy's 404, is the operator's to mend and no
// fault of the record. Every record would become a dead letter until they had.
func (d *remoteDirectory) fetch(ctx context.Context, ask func() (sr.Schema, error)) (sr.Schema, error) {
	var text sr.Schema
	var absent error
	var warned time.Time
	err := kafka.Retry(ctx, func() (err error) {
		text, err = ask()
		if saysAbsent(err) {
			absent = fmt.Errorf("the registry says: %w", err)
			return nil
		}
		if err == nil || ctx.Err() != nil || time.Since(warned) <= warningInterval {
			return err
		}
		if warned.IsZero() {
			d.waiting.Inc()
		}
		warned = time.Now()
		d.log.Warn("waiting for the schema registry; no record is lost meanwhile", "err", err)
		return err
	})
	if !warned.IsZero() {
		d.waiting.Dec()
	}
	if err != nil {
		return sr.Schema{}, err
	}
	return text, absent
}

// saysAbsent reports whether an error has one of the codes 40400 to 40499. A plain 404 says that the URL is wrong.
func saysAbsent(err error) bool {
	response, ok := errors.AsType[*sr.ResponseError](err)
	return ok && response.ErrorCode/100 == http.StatusNotFound
}
