package main

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

func exportCommand() *cobra.Command {
	o := new(operator)
	cmd := &cobra.Command{
		Use:   "export FOLDER",
		Short: "Write all activities, follows, features, hidden members, models, experiments and flows to a folder",
		Long: "Write all activities, follows, features, hidden members, models, experiments and flows to a new or empty " +
			"folder, as files that import and put read.\n\n" +
			"It has all that was in Kafka when it started. Stop the producers first if it must also have nothing less at its end.",
		Example: "  tideline export saved\n  tideline import activities saved/activities.jsonl.gz --url http://new-cluster:8720",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			x := &export{operator: o, dir: args[0], notes: cmd.ErrOrStderr(), counts: make(map[string]int)}
			if err := x.run(cmd.Context()); err != nil {
				return err
			}
			n := x.counts
			return o.say(cmd, n, "Wrote %d activities, %d follows, %d records of features, %d models, %d experiments, "+
				"%d flows and %d members who hide their presence to %s.",
				n["activities"], n["follows"], n["features"], n["models"], n["experiments"], n["flows"], n["presence"], x.dir)
		},
	}
	addClientFlags(cmd, &o.client, &o.asJSON)
	cmd.Flags().StringVar(&o.node, "node", "", "take what the index node of this `name` holds, even where Kafka has lost it")
	return cmd
}

// An export is one run of the command.
type export struct {
	*operator
	dir    string
	notes  io.Writer
	counts map[string]int // By kind.
	// salvage is set if the export is of what the index nodes hold, with no wait for Kafka, which may be broken.
	salvage bool
}

// A share is the partitions that are taken from one node.
type share struct {
	node       string
	partitions entity.PartitionSet
}

func (x *export) note(format string, args ...any) {
	fmt.Fprintln(x.notes, printable(fmt.Sprintf(format, args...)))
}

func (x *export) run(ctx context.Context) error {
	if existing, _ := os.ReadDir(x.dir); len(existing) > 0 {
		return usageError("%s is not empty; choose another folder", x.dir)
	}
	shares, err := x.plan(ctx)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(x.dir, 0o750); err != nil {
		return err
	}
	for _, kind := range kafka.FeedInputs {
		if err := x.saveIndexed(ctx, kind, shares); err != nil {
			return err
		}
	}
	for _, kind := range documentKinds {
		if err := x.saveDocuments(ctx, kind.name); err != nil {
			return err
		}
	}
	return x.saveHidden(ctx)
}

// applies reports whether an index node is applying Kafka's records, so that it can be waited for.
func applies(n *membership.Node) bool {
	return n.Index.Stalled == "" && n.Troubles["index_diverged"] == ""
}

// plan waits until the index has what is in Kafka, if it can, and says which node gives which partitions.
func (x *export) plan(ctx context.Context) ([]share, error) {
	nodes, err := x.nodes(ctx, "is an indexer", isIndexer)
	if err != nil {
		return nil, err
	}
	if x.node != "" {
		x.salvage = true
		held := nodes[0].Index.Assigned.With(nodes[0].Index.Serving)
		if held != entity.Everywhere {
			x.note("%s does not hold the partitions %v, so this export lacks them.", x.node, entity.Everywhere.Without(held))
		}
		if held.Empty() {
			return nil, fmt.Errorf("%s holds no partition", x.node)
		}
		return []share{{x.node, held}}, nil
	}

	if membership.Served(nodes, applies) != entity.Everywhere {
		for _, n := range nodes {
			if !applies(&n) {
				x.salvage = true
				x.note("%s is not applying Kafka's records, so this export has what the index nodes hold, "+
					"and may lack the latest writes.", n.Name)
			}
		}
	}
	if !x.salvage {
		if err := x.client.Sync(ctx); err != nil {
			return nil, err
		}
		nodes, err = x.nodes(ctx, "is an indexer", isIndexer)
		if err != nil {
			return nil, err
		}
	}
	return shareOut(nodes)
}

// shareOut takes each partition from the most current node that serves it.
func shareOut(nodes []membership.Node) (shares []share, _ error) {
	staleness := func(n membership.Node) int {
		switch {
		case !applies(&n):
			return 2
		case n.Index.Behind: // Sync has waited for it only where there is no other.
			return 1
		default:
			return 0
		}
	}
	slices.SortStableFunc(nodes, func(a, b membership.Node) int { return staleness(a) - staleness(b) })
	left := entity.Everywhere
	for _, n := range nodes {
		if partitions := left.Within(n.Serves()); !partitions.Empty() {
			shares = append(shares, share{n.Name, partitions})
			left = left.Without(partitions)
		}
	}
	if !left.Empty() {
		return nil, fmt.Errorf("no node serves the partitions %v; --node exports what one holds without serving it", left)
	}
	return shares, nil
}

func (x *export) saveIndexed(ctx context.Context, kind string, shares []share) error {
	return x.saveLines(kind, func(out io.Writer) error {
		for _, s := range shares {
			path := operationPath(s.node, "export", url.Values{"kind": {kind}, "partitions": {s.partitions.String()}})
			if err := x.client.Do(ctx, http.MethodPost, path, nil, out); err != nil {
				return fmt.Errorf("%s: %w", s.node, err)
			}
		}
		return nil
	})
}

func (x *export) saveHidden(ctx context.Context) error {
	err := x.saveLines("presence", func(out io.Writer) error {
		return x.client.Do(ctx, http.MethodGet, "/v1/admin/hidden", nil, out)
	})
	refusal, refused := errors.AsType[*client.Error](err)
	switch {
	case refused && refusal.Status == http.StatusNotFound:
		x.note("This export lacks the members who hide their presence, which that node's release can't list. " +
			"Pass the --url of an upgraded node to get them.")
	case refused && x.salvage:
		x.note("This export lacks the members who hide their presence: %v", err)
	default:
		return err
	}
	return nil
}

// A lineCounter counts the lines that are written to it.
type lineCounter int

func (c *lineCounter) Write(b []byte) (int, error) {
	*c += lineCounter(bytes.Count(b, []byte("\n")))
	return len(b), nil
}

// saveLines has fill write a kind's file, and gives that its name only once it is whole.
func (x *export) saveLines(kind string, fill func(io.Writer) error) error {
	path := filepath.Join(x.dir, kind+".jsonl.gz")
	file, err := os.Create(path + ".partial")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name()) // It is gone by then, unless it is of no use.
	defer file.Close()
	var lines lineCounter
	zipped := gzip.NewWriter(file)
	if err := fill(io.MultiWriter(zipped, &lines)); err != nil {
		return err
	}
	if err := errors.Join(zipped.Close(), file.Sync()); err != nil {
		return err
	}
	x.counts[kind] = int(lines)
	return os.Rename(file.Name(), path)
}

func (x *export) saveDocuments(ctx context.Context, kind string) error {
	plural := kind + "s"
	var lists map[string][]json.RawMessage
	if err := x.client.Do(ctx, http.MethodGet, "/v1/"+plural, nil, &lists); err != nil {
		return err
	}
	for _, document := range lists[plural] {
		var named struct{ Name string }
		if err := json.Unmarshal(document, &named); err != nil {
			return err
		}
		if err := writeNew(filepath.Join(x.dir, kind+"-"+url.PathEscape(named.Name)), document); err != nil {
			return err
		}
	}
	x.counts[plural] = len(lists[plural])
	return nil
}

// writeNew writes stem.json or, where the file system takes that for an earlier name in another letter case, stem~.json.
func writeNew(stem string, document []byte) error {
	file, err := os.OpenFile(stem+".json", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return writeNew(stem+"~", document)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(document)
	return errors.Join(err, file.Sync(), file.Close())
}
