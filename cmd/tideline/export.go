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
	"strings"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/cmd/tideline/internal/importer"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/records/kinds"
)

func exportCommand() *cobra.Command {
	o := new(operator)
	contents := strings.Join(kinds.Names(), ", ") + ", hidden members, models, experiments and flows"
	cmd := &cobra.Command{
		Use:   "export FOLDER",
		Short: "Write all " + contents + " to a folder",
		Long: "Write all " + contents + " to a new or empty folder, as files that import and put read.\n\n" +
			"It has all that was in Kafka when it started. " +
			"Stop the producers first if it must also have nothing less at its end.",
		Example: "  tideline export saved\n" +
			"  tideline import activities saved/activities.jsonl.gz --url http://new-cluster:8720",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			x := &exportRun{operator: o, dir: args[0], notes: cmd.ErrOrStderr(), counts: make(map[string]int)}
			if err := x.run(cmd.Context()); err != nil {
				return err
			}
			return o.say(cmd, x.counts, "Wrote %s to %s.", x.summary(), x.dir)
		},
	}
	o.addClientFlags(cmd)
	cmd.Flags().StringVar(&o.node, "node", "",
		"take what the index node of this `name` holds, even where Kafka has lost it")
	return cmd
}

// An exportRun is one run of the command export.
type exportRun struct {
	operator *operator
	dir      string
	notes    io.Writer
	// counts has how many records or documents were written, by the name of their kind.
	counts map[string]int
	// salvage is set if the export is of what the index nodes hold, with no wait for Kafka, which may be broken.
	salvage bool
}

// An exportShare is the partitions that are taken from one node.
type exportShare struct {
	node       string
	partitions entity.PartitionSet
}

func (x *exportRun) note(format string, args ...any) {
	fmt.Fprintln(x.notes, printable(fmt.Sprintf(format, args...)))
}

func (x *exportRun) run(ctx context.Context) error {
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
	for _, kind := range kinds.All() {
		if err := x.saveRecords(ctx, kind, shares); err != nil {
			return err
		}
	}
	for _, kind := range documentKinds {
		if err := x.saveDocuments(ctx, kind.name); err != nil {
			return err
		}
	}
	return x.saveHiddenMembers(ctx)
}

// summary lists how much of each kind was written.
func (x *exportRun) summary() string {
	var parts []string
	for _, kind := range kinds.All() {
		parts = append(parts, fmt.Sprintf("%d %s", x.counts[string(kind)], kind.Describe().Plural))
	}
	for _, kind := range documentKinds {
		plural := kind.name + "s"
		parts = append(parts, fmt.Sprintf("%d %s", x.counts[plural], plural))
	}
	hidden := x.counts[importer.Presence]
	return fmt.Sprintf("%s and %d members who hide their presence", strings.Join(parts, ", "), hidden)
}

func (x *exportRun) indexNodes(ctx context.Context) ([]membership.Node, error) {
	return x.operator.nodes(ctx, "is an indexer", isIndexer)
}

// isApplying reports whether an index node is applying Kafka's records, so that it can be waited for.
func isApplying(n *membership.Node) bool {
	return n.Index.Stalled == "" && n.Troubles["index_diverged"] == ""
}

// plan waits until the index has what is in Kafka, if it can, and says which node gives which partitions.
func (x *exportRun) plan(ctx context.Context) ([]exportShare, error) {
	nodes, err := x.indexNodes(ctx)
	if err != nil {
		return nil, err
	}
	if x.operator.node != "" {
		x.salvage = true
		return x.planFromOneNode(&nodes[0])
	}
	if stopped := nodesThatHoldUpSync(nodes); len(stopped) > 0 {
		x.salvage = true
		for _, name := range stopped {
			x.note("%s is not applying Kafka's records, so this export has what the index nodes hold, "+
				"and may lack the latest writes.", name)
		}
		return shareOut(nodes)
	}
	if err := x.operator.client.Sync(ctx); err != nil {
		return nil, err
	}
	// Partitions may have moved during the wait.
	nodes, err = x.indexNodes(ctx)
	if err != nil {
		return nil, err
	}
	return shareOut(nodes)
}

// planFromOneNode also takes the partitions that the node has and doesn't serve.
func (x *exportRun) planFromOneNode(node *membership.Node) ([]exportShare, error) {
	partitions := node.Index.Assigned.With(node.Index.Serving)
	if missing := entity.Everywhere.Without(partitions); !missing.Empty() {
		x.note("%s does not hold the partitions %v, so this export lacks them.", node.Name, missing)
	}
	if partitions.Empty() {
		return nil, fmt.Errorf("%s holds no partition", node.Name)
	}
	return []exportShare{{node: node.Name, partitions: partitions}}, nil
}

// nodesThatHoldUpSync names the nodes that are not applying Kafka's records, unless the others serve every partition.
func nodesThatHoldUpSync(nodes []membership.Node) []string {
	if membership.Served(nodes, isApplying) == entity.Everywhere {
		return nil
	}
	var names []string
	for _, node := range nodes {
		if !isApplying(&node) {
			names = append(names, node.Name)
		}
	}
	return names
}

// shareOut takes each partition from the most current node that serves it.
func shareOut(nodes []membership.Node) ([]exportShare, error) {
	slices.SortStableFunc(nodes, func(a, b membership.Node) int { return staleness(&a) - staleness(&b) })
	var shares []exportShare
	left := entity.Everywhere
	for _, node := range nodes {
		if partitions := left.Within(node.Serves()); !partitions.Empty() {
			shares = append(shares, exportShare{node: node.Name, partitions: partitions})
			left = left.Without(partitions)
		}
	}
	if !left.Empty() {
		const advice = "--node exports what one holds without serving it"
		return nil, fmt.Errorf("no node serves the partitions %v; %s", left, advice)
	}
	return shares, nil
}

// staleness ranks index nodes by how much they may lack.
func staleness(n *membership.Node) int {
	switch {
	case !isApplying(n):
		return 2
	case n.Index.Behind: // Sync has waited for it only where there is no other.
		return 1
	default:
		return 0
	}
}

func (x *exportRun) saveRecords(ctx context.Context, kind kinds.Kind, shares []exportShare) error {
	return x.saveLines(string(kind), func(out io.Writer) error {
		for _, share := range shares {
			query := url.Values{"kind": {string(kind)}, "partitions": {share.partitions.String()}}
			if err := x.operator.operate(ctx, share.node, "export", query, out); err != nil {
				return fmt.Errorf("%s: %w", share.node, err)
			}
		}
		return nil
	})
}

// saveHiddenMembers does without them, and says so, if the node's release has no such route, or if it can't answer
// during a salvage.
func (x *exportRun) saveHiddenMembers(ctx context.Context) error {
	err := x.saveLines(importer.Presence, func(out io.Writer) error {
		return x.operator.client.Do(ctx, http.MethodGet, "/v1/admin/hidden", nil, out)
	})
	refusal, refused := errors.AsType[*client.Error](err)
	switch {
	case refused && refusal.Status == http.StatusNotFound:
		x.note("This export lacks the members who hide their presence, which that node's release can't list. " +
			"Pass the --url of an upgraded node to get them.")
		return nil
	case refused && x.salvage:
		x.note("This export lacks the members who hide their presence: %v", err)
		return nil
	default:
		return err
	}
}

// A lineCounter counts the lines that are written to it.
type lineCounter int

func (c *lineCounter) Write(b []byte) (int, error) {
	*c += lineCounter(bytes.Count(b, []byte("\n")))
	return len(b), nil
}

// saveLines has fill write a kind's file, and gives that its name only once it is whole.
func (x *exportRun) saveLines(kind string, fill func(io.Writer) error) error {
	path := filepath.Join(x.dir, kind+".jsonl.gz")
	file, err := os.Create(path + ".partial")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name()) // This finds it only if it was left unfinished.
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

func (x *exportRun) saveDocuments(ctx context.Context, kind string) error {
	plural := kind + "s"
	var lists map[string][]json.RawMessage
	if err := x.operator.client.Do(ctx, http.MethodGet, "/v1/"+plural, nil, &lists); err != nil {
		return err
	}
	for _, document := range lists[plural] {
		var named struct{ Name string }
		if err := json.Unmarshal(document, &named); err != nil {
			return err
		}
		stem := filepath.Join(x.dir, kind+"-"+url.PathEscape(named.Name))
		if err := writeDocument(stem, document); err != nil {
			return err
		}
	}
	x.counts[plural] = len(lists[plural])
	return nil
}

// writeDocument writes stem.json. Where the file system takes that for the name of an earlier document in another
// letter case, it writes stem~.json.
func writeDocument(stem string, document []byte) error {
	file, err := os.OpenFile(stem+".json", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return writeDocument(stem+"~", document)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(document)
	return errors.Join(err, file.Sync(), file.Close())
}
