package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// A documentKind is something that operators write in a file and publish.
type documentKind struct {
	name, short string
	// check validates a document and returns its name.
	check func(document []byte) (string, error)
}

var documentKinds = []documentKind{
	{"model", "Publish, list and withdraw ranking models", checker(ranking.Parse, func(m *ranking.Model) string { return m.Name })},
	{"experiment", "Publish, list and end experiments", checker(ranking.ParseExperiment, func(e *ranking.Experiment) string { return e.Name })},
	{"flow", "Declare, list and withdraw latency flows", checker(flow.Parse, func(f *flow.Flow) string { return f.Name })},
}

func checker[T any](parse func(name string, document []byte) (T, error), name func(T) string) func([]byte) (string, error) {
	return func(document []byte) (string, error) {
		v, err := parse("", document)
		if err != nil {
			return "", err
		}
		return name(v), nil
	}
}

// documents are the commands for one kind.
type documents struct {
	documentKind
	client client.Client
	asJSON bool
}

func (k documentKind) command() *cobra.Command {
	d := &documents{documentKind: k}
	cmd := &cobra.Command{Use: k.name, Short: k.short, Example: fmt.Sprintf("  tideline %s put home.yaml\n  tideline %[1]s list", k.name)}
	for _, sub := range []struct {
		use, short, example string
		args                int
		run                 func(*cobra.Command, []string) error
	}{
		{"put FILE", "Validate a file and publish it to every node", "put home.yaml", 1, d.put},
		{"check FILE", "Validate a file, with no server", "check home.yaml", 1, d.checkOnly},
		{"list", "List those in force", "list", 0, d.list},
		{"show NAME", "Print one, in a form that put reads", "show home > home.json", 1, d.show},
		{"delete NAME", "Withdraw one", "delete home", 1, d.delete},
	} {
		c := &cobra.Command{Use: sub.use, Short: sub.short, Example: "  tideline " + k.name + " " + sub.example, Args: cobra.ExactArgs(sub.args), RunE: sub.run}
		addClientFlags(c, &d.client, &d.asJSON)
		cmd.AddCommand(c)
	}
	return cmd
}

func (d *documents) path(name string) string { return "/v1/" + d.name + "s/" + url.PathEscape(name) }

func (d *documents) read(path string) (name string, document []byte, err error) {
	document, err = os.ReadFile(path)
	if err != nil {
		return "", nil, err
	}
	name, err = d.check(document)
	if err != nil {
		return "", nil, fmt.Errorf("%s: %w", path, err)
	}
	return name, document, nil
}

func (d *documents) report(cmd *cobra.Command, name, outcome string) error {
	if d.asJSON {
		return printJSON(cmd.OutOrStdout(), map[string]string{d.name: name, "outcome": outcome})
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "The %s %s is %s.\n", d.name, printable(name), outcome)
	return err
}

func (d *documents) checkOnly(cmd *cobra.Command, args []string) error {
	name, _, err := d.read(args[0])
	if err != nil {
		return err
	}
	return d.report(cmd, name, "valid")
}

func (d *documents) put(cmd *cobra.Command, args []string) error {
	name, document, err := d.read(args[0])
	if err == nil {
		err = d.client.Do(cmd.Context(), http.MethodPut, d.path(name), document, nil)
	}
	if err != nil {
		return err
	}
	return d.report(cmd, name, "published")
}

func (d *documents) delete(cmd *cobra.Command, args []string) error {
	if err := d.client.Do(cmd.Context(), http.MethodDelete, d.path(args[0]), nil, nil); err != nil {
		return err
	}
	return d.report(cmd, args[0], "withdrawn")
}

func (d *documents) show(cmd *cobra.Command, args []string) error {
	var document json.RawMessage
	if err := d.client.Do(cmd.Context(), http.MethodGet, d.path(args[0]), nil, &document); err != nil {
		return err
	}
	var indented bytes.Buffer
	if err := json.Indent(&indented, document, "", "  "); err != nil {
		return err
	}
	_, err := fmt.Fprintln(printableJSON{cmd.OutOrStdout()}, &indented)
	return err
}

func (d *documents) list(cmd *cobra.Command, _ []string) error {
	var lists map[string][]struct{ Name, Description string }
	return fetchAndPrint(cmd, &d.client, d.asJSON, http.MethodGet, "/v1/"+d.name+"s", &lists, func(table *tabwriter.Writer) {
		for _, document := range lists[d.name+"s"] {
			fmt.Fprintf(table, "%s\t%s\n", document.Name, printable(document.Description))
		}
	})
}

// fetchAndPrint prints a route's answer as it is, or decodes it and has fill make a table of it.
func fetchAndPrint(cmd *cobra.Command, c *client.Client, asJSON bool, method, path string, answer any, fill func(*tabwriter.Writer)) error {
	var raw json.RawMessage
	if err := c.Do(cmd.Context(), method, path, nil, &raw); err != nil {
		return err
	}
	if err := json.Unmarshal(raw, answer); err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), raw)
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fill(table)
	return table.Flush()
}
