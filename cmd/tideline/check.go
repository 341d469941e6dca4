package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/mapping"
	"github.com/tideline-feed/tideline/internal/server"
)

// A sourceCheck is one run of the command check. It tries sources on a few records, and writes nothing.
type sourceCheck struct {
	settings server.KafkaSettings
	limit    int
	file     string
	asJSON   bool

	// cluster is nil with --file.
	cluster *kafka.Cluster
	decoder *schemaregistry.Decoder
	tried   int
	refused int
}

func checkCommand() *cobra.Command {
	c := &sourceCheck{decoder: new(schemaregistry.Decoder)}
	cmd := &cobra.Command{
		Use:   "check [SOURCE…]",
		Short: "Try the config's sources on the latest records of their topics",
		Long: "Try the config's sources on the latest records of their topics. Nothing is written.\n\n" +
			"The exit status is 3 if a record would be refused.",
		Example: "  tideline check --config tideline.yaml\n" +
			"  tideline check ratings --config tideline.yaml --file samples.jsonl",
		RunE: c.run,
	}
	c.settings.AddFlags(cmd.Flags())
	cmd.Flags().IntVar(&c.limit, "limit", 5, "records to try from each topic")
	cmd.Flags().StringVar(&c.file, "file", "", "a `file` of JSON Lines to try, in place of Kafka")
	cmd.Flags().BoolVar(&c.asJSON, "json", false, "print JSON, for scripts")
	return cmd
}

func (c *sourceCheck) run(cmd *cobra.Command, names []string) error {
	for _, name := range names {
		if !c.settings.Sources.Has(name) {
			return usageError("the config has no source called %s", name)
		}
	}
	if len(c.settings.Sources) == 0 || c.limit < 1 {
		return usageError("pass a --config that has sources, and a --limit above 0")
	}
	if c.file != "" {
		return c.trySources(cmd, names)
	}
	if err := c.connect(cmd.Context()); err != nil {
		return err
	}
	defer c.cluster.Close()
	closeRegistry, err := c.openRegistry(cmd.Context())
	if err != nil {
		return err
	}
	defer closeRegistry()
	return c.trySources(cmd, names)
}

func (c *sourceCheck) connect(ctx context.Context) (err error) {
	config := &c.settings.Cluster
	config.Log = slog.New(slog.NewTextHandler(os.Stderr, nil))
	if len(config.Brokers) == 0 {
		config.Brokers = []string{server.DefaultKafkaListen}
	}
	if err := c.settings.Check(); err != nil {
		return err
	}
	c.cluster, err = kafka.Connect(ctx, *config)
	return err
}

// openRegistry gives the decoder the schema registry that a node with these settings would use.
func (c *sourceCheck) openRegistry(ctx context.Context) (closeRegistry func(), err error) {
	log := c.settings.Cluster.Log
	if len(c.settings.Registry.URLs) > 0 {
		c.decoder, err = c.settings.Registry.Decoder(log, nil)
		return func() {}, err
	}
	if _, err := c.cluster.Ends(ctx, c.cluster.Name(kafka.Schemas)); err != nil {
		return func() {}, nil //nolint:nilerr // Tideline has never run here, so nothing is registered with it.
	}
	registry, err := schemaregistry.Open(ctx, c.cluster, log)
	if err != nil {
		return nil, err
	}
	c.decoder = registry.Decoder()
	running, stop := context.WithCancel(ctx)
	go func() { _ = registry.Run(running) }() // If it fails, the decoder only misses schemas that are added meanwhile.
	return func() {
		stop()
		registry.Close()
	}, nil
}

// trySources tries the named sources, or all if none is named.
func (c *sourceCheck) trySources(cmd *cobra.Command, names []string) error {
	for _, source := range c.settings.Sources {
		if len(names) > 0 && !slices.Contains(names, source.Name) {
			continue
		}
		if err := c.trySource(cmd, source); err != nil {
			return fmt.Errorf("the source %s: %w", source.Name, err)
		}
	}
	if c.refused > 0 {
		return refusedError("%d of %d records would be refused", c.refused, c.tried)
	}
	return nil
}

func (c *sourceCheck) trySource(cmd *cobra.Command, source *mapping.Source) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), time.Minute)
	defer cancel()
	records, err := c.samples(ctx, source)
	if err != nil {
		return err
	}
	if len(records) == 0 {
		return errors.New("there is no record to try; check its topic")
	}
	for _, record := range records {
		result := c.tryRecord(ctx, source, record)
		if ctx.Err() != nil {
			return errors.New(result.Error) // The wait for a schema was cut short, and that is no fault of the record.
		}
		if err := c.print(cmd.OutOrStdout(), source, result); err != nil {
			return err
		}
	}
	return nil
}

// samples returns the latest records of the source's topic, or the first lines of --file. The offset of a line's
// record is the line's number.
func (c *sourceCheck) samples(ctx context.Context, source *mapping.Source) ([]*kgo.Record, error) {
	if c.file == "" {
		return c.cluster.Latest(ctx, source.Topic, c.limit)
	}
	text, err := os.ReadFile(c.file)
	if err != nil {
		return nil, err
	}
	var records []*kgo.Record
	var number int64
	for line := range bytes.Lines(bytes.TrimPrefix(text, []byte("\uFEFF"))) {
		number++
		if len(bytes.TrimSpace(line)) > 0 && len(records) < c.limit {
			record := &kgo.Record{Topic: source.Topic, Offset: number, Value: line, Timestamp: time.Now()}
			records = append(records, record)
		}
	}
	return records, nil
}

// A checkResult is what a source makes of one record. With no result and no error, it passes over it.
type checkResult struct {
	Source string          `json:"source"`
	Place  string          `json:"place"`
	Record string          `json:"record"`
	Result json.RawMessage `json:"result,omitempty"`
	Error  string          `json:"error,omitempty"`
}

func (c *sourceCheck) tryRecord(ctx context.Context, source *mapping.Source, r *kgo.Record) checkResult {
	text, _ := c.decoder.JSON(ctx, r.Value) // Any error comes again from the preview.
	result := checkResult{Source: source.Name, Place: c.placeOf(r), Record: string(bytes.TrimSpace(text))}
	c.tried++
	mapped, err := c.preview(ctx, source, r)
	if err != nil {
		c.refused++
		result.Error = err.Error()
		return result
	}
	result.Result = mapped
	return result
}

func (c *sourceCheck) preview(ctx context.Context, source *mapping.Source, r *kgo.Record) ([]byte, error) {
	decoded, err := mapping.Decode(ctx, c.decoder, r)
	if err != nil {
		return nil, err
	}
	return source.Preview(decoded, time.Now())
}

func (c *sourceCheck) placeOf(r *kgo.Record) string {
	if c.file != "" {
		return fmt.Sprintf("%s line %d", c.file, r.Offset)
	}
	return fmt.Sprintf("%s/%d@%d", r.Topic, r.Partition, r.Offset)
}

func (c *sourceCheck) print(out io.Writer, source *mapping.Source, result checkResult) error {
	if c.asJSON {
		return printJSON(out, result)
	}
	var verdict string
	switch {
	case result.Error != "":
		verdict = "refused: " + result.Error
	case result.Result != nil:
		verdict = fmt.Sprintf("%s %s", source.Into, result.Result)
	default:
		verdict = "passed over"
	}
	record := shorten(result.Record, 400)
	_, err := fmt.Fprintf(out, "%s %s\n  → %s\n", printable(result.Place), printable(record), printable(verdict))
	return err
}
