package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/cmd/tideline/internal/importer"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/mapping"
	"github.com/tideline-feed/tideline/internal/server"
)

// A trial runs sources on a few records, and writes nothing.
type trial struct {
	kafka  server.KafkaSettings
	limit  int
	file   string
	asJSON bool

	cluster *kafka.Cluster
	decoder *schemaregistry.Decoder
	counts  importer.Counts
}

func checkCommand() *cobra.Command {
	t := &trial{decoder: new(schemaregistry.Decoder)}
	cmd := &cobra.Command{
		Use:     "check [SOURCE…]",
		Short:   "Try the config's sources on the latest records of their topics",
		Long:    "Try the config's sources on the latest records of their topics. Nothing is written.\n\nThe exit status is 3 if a record would be refused.",
		Example: "  tideline check --config tideline.yaml\n  tideline check ratings --config tideline.yaml --file samples.jsonl",
		RunE:    t.run,
	}
	t.kafka.AddFlags(cmd.Flags())
	cmd.Flags().IntVar(&t.limit, "limit", 5, "records to try from each topic")
	cmd.Flags().StringVar(&t.file, "file", "", "a `file` of JSON Lines to try, in place of Kafka")
	cmd.Flags().BoolVar(&t.asJSON, "json", false, "print JSON, for scripts")
	return cmd
}

func (t *trial) run(cmd *cobra.Command, names []string) error {
	for _, name := range names {
		if !slices.ContainsFunc(t.kafka.Sources, func(s *mapping.Source) bool { return s.Name == name }) {
			return usageError("the config has no source called %s", name)
		}
	}
	if len(t.kafka.Sources) == 0 || t.limit < 1 {
		return usageError("pass a --config that has sources, and a --limit above 0")
	}
	if t.file == "" {
		disconnect, err := t.connect(cmd.Context())
		if err != nil {
			return err
		}
		defer disconnect()
	}
	for _, s := range t.kafka.Sources {
		if len(names) == 0 || slices.Contains(names, s.Name) {
			if err := t.try(cmd, s); err != nil {
				return fmt.Errorf("the source %s: %w", s.Name, err)
			}
		}
	}
	if t.counts.Refused > 0 {
		return exitError{fmt.Errorf("%d of %d records would be refused", t.counts.Refused, t.counts.Read), exitRefused}
	}
	return nil
}

func (t *trial) connect(ctx context.Context) (disconnect func(), err error) {
	t.kafka.Cluster.Log = slog.New(slog.NewTextHandler(os.Stderr, nil))
	if len(t.kafka.Cluster.Brokers) == 0 {
		t.kafka.Cluster.Brokers = []string{server.DefaultKafkaListen}
	}
	if err := t.kafka.Check(); err != nil {
		return nil, err
	}
	t.cluster, err = kafka.Connect(ctx, t.kafka.Cluster)
	if err != nil {
		return nil, err
	}
	if len(t.kafka.Registry.URLs) > 0 {
		t.decoder, err = t.kafka.Registry.Decoder(t.kafka.Cluster.Log, nil)
		return t.cluster.Close, err
	}
	if _, err := t.cluster.Ends(ctx, t.cluster.Name(kafka.Schemas)); err != nil {
		return t.cluster.Close, nil //nolint:nilerr // Tideline has never run here, so nothing is registered with it.
	}
	own, err := schemaregistry.Open(ctx, t.cluster, t.kafka.Cluster.Log)
	if err != nil {
		return nil, err
	}
	t.decoder = own.Decoder()
	running, stop := context.WithCancel(ctx)
	go func() { _ = own.Run(running) }() // If it fails, no schema is added meanwhile.
	return func() {
		stop()
		own.Close()
		t.cluster.Close()
	}, nil
}

func (t *trial) samples(ctx context.Context, s *mapping.Source) (records []*kgo.Record, _ error) {
	if t.file == "" {
		return t.cluster.Latest(ctx, s.Topic, t.limit)
	}
	text, err := os.ReadFile(t.file)
	number := int64(0)
	for line := range bytes.Lines(bytes.TrimPrefix(text, []byte("\uFEFF"))) {
		number++
		if len(bytes.TrimSpace(line)) > 0 && len(records) < t.limit {
			records = append(records, &kgo.Record{Topic: s.Topic, Offset: number, Value: line, Timestamp: time.Now()})
		}
	}
	return records, err
}

// An outcome is what a source makes of one record. With no result and no error, it passes over it.
type outcome struct {
	Source string          `json:"source"`
	Place  string          `json:"place"`
	Record string          `json:"record"`
	Result json.RawMessage `json:"result,omitempty"`
	Error  string          `json:"error,omitempty"`
}

func (t *trial) try(cmd *cobra.Command, s *mapping.Source) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), time.Minute)
	defer cancel()
	records, err := t.samples(ctx, s)
	if err == nil && len(records) == 0 {
		err = errors.New("there is no record to try; check its topic")
	}
	for i := 0; i < len(records) && err == nil; i++ {
		o := t.outcome(ctx, s, records[i])
		switch {
		case ctx.Err() != nil:
			err = errors.New(o.Error)
		case t.asJSON:
			err = printJSON(cmd.OutOrStdout(), o)
		default:
			result := "passed over"
			if o.Error != "" {
				result = "refused: " + o.Error
			} else if o.Result != nil {
				result = s.Into + " " + string(o.Result)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s %s\n  → %s\n", printable(o.Place), printable(shorten(o.Record, 400)), printable(result))
		}
	}
	return err
}

func (t *trial) outcome(ctx context.Context, s *mapping.Source, r *kgo.Record) outcome {
	o := outcome{Source: s.Name, Place: fmt.Sprintf("%s/%d@%d", r.Topic, r.Partition, r.Offset)}
	if t.file != "" {
		o.Place = fmt.Sprintf("%s line %d", t.file, r.Offset)
	}
	text, _ := t.decoder.JSON(ctx, r.Value) // Any error comes again below.
	o.Record = string(bytes.TrimSpace(text))
	decoded, err := mapping.Decode(ctx, t.decoder, r)
	if err == nil {
		o.Result, err = s.Preview(decoded, time.Now())
	}
	t.counts.Read++
	if err != nil {
		o.Result = nil
		o.Error = err.Error()
		t.counts.Refused++
	}
	return o
}
