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

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/importer"
	"github.com/tideline-feed/tideline/internal/roster"
)

func exportCommand() *cobra.Command {
	o := new(operator)
	cmd := &cobra.Command{
		Use:   "export FOLDER",
		Short: "Write all activities, follows, features, models, experiments and flows to a folder",
		Long: "Write all activities, follows, features, models, experiments and flows to a new or empty folder, as files that import and put read.\n\n" +
			"It has all that was in Kafka when it started. Stop the producers first if it must also have nothing less at its end.",
		Example: "  tideline export saved\n  tideline import activities saved/activities.jsonl.gz --url http://new-cluster:8720",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			counts, err := o.export(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return o.say(cmd, counts, "Wrote %d activities, %d follows, %d records of features, %d models, %d experiments and %d flows to %s.",
				counts["activities"], counts["follows"], counts["features"], counts["models"], counts["experiments"], counts["flows"], args[0])
		},
	}
	addClientFlags(cmd, &o.client, &o.asJSON)
	return cmd
}

func (o *operator) export(ctx context.Context, dir string) (counts map[string]int, _ error) {
	if existing, _ := os.ReadDir(dir); len(existing) > 0 {
		return nil, usageError("%s is not empty; choose another folder", dir)
	}
	if err := o.client.Sync(ctx); err != nil {
		return nil, err
	}
	nodes, err := o.nodes(ctx, "is an indexer", isIndexer)
	if err == nil {
		err = os.MkdirAll(dir, 0o750)
	}
	counts = make(map[string]int)
	for i := 0; i < len(importer.Kinds) && err == nil; i++ {
		kind := importer.Kinds[i].Name
		counts[kind], err = o.exportRecords(ctx, nodes, kind, filepath.Join(dir, kind+".jsonl.gz"))
	}
	for i := 0; i < len(documentKinds) && err == nil; i++ {
		kind := documentKinds[i].name
		counts[kind+"s"], err = o.exportDocuments(ctx, kind, dir)
	}
	return counts, err
}

// A lineCounter counts the lines that are written to it.
type lineCounter int

func (c *lineCounter) Write(b []byte) (int, error) {
	*c += lineCounter(bytes.Count(b, []byte("\n")))
	return len(b), nil
}

// exportRecords gives the file its name only once it is whole.
func (o *operator) exportRecords(ctx context.Context, nodes []roster.Node, kind, path string) (int, error) {
	file, err := os.Create(path + ".partial")
	if err != nil {
		return 0, err
	}
	defer file.Close()
	var lines lineCounter
	zipped, left := gzip.NewWriter(file), entity.Everywhere
	for _, behind := range []bool{false, true} { // Sync has waited for a node that is behind only where there is no other.
		for _, n := range nodes {
			if share := left.Within(n.Serves()); !share.Empty() && n.Index.Behind == behind {
				path := operationPath(n.Name, "export", url.Values{"kind": {kind}, "partitions": {share.String()}})
				if err := o.client.Do(ctx, http.MethodPost, path, nil, io.MultiWriter(zipped, &lines)); err != nil {
					return 0, fmt.Errorf("%s: %w", n.Name, err)
				}
				left = left.Without(share)
			}
		}
	}
	if !left.Empty() {
		return 0, fmt.Errorf("no node serves the partitions %v", left)
	}
	if err := errors.Join(zipped.Close(), file.Sync()); err != nil {
		return 0, err
	}
	return int(lines), os.Rename(file.Name(), path)
}

func (o *operator) exportDocuments(ctx context.Context, kind, dir string) (int, error) {
	var lists map[string][]json.RawMessage
	err := o.client.Do(ctx, http.MethodGet, "/v1/"+kind+"s", nil, &lists)
	for _, document := range lists[kind+"s"] {
		var named struct{ Name string }
		if err = errors.Join(err, json.Unmarshal(document, &named)); err == nil {
			err = os.WriteFile(filepath.Join(dir, kind+"-"+url.PathEscape(named.Name)+".json"), document, 0o600)
		}
	}
	return len(lists[kind+"s"]), err
}
