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
	name  string
	short string
	check documentCheck
}

// A documentCheck validates a document and returns its name.
type documentCheck func(document []byte) (name string, _ error)

var documentKinds = []documentKind{
	{
		name:  "model",
		short: "Publish, list and withdraw ranking models",
		check: checker(ranking.Parse, func(m *ranking.Model) string { return m.Name }),
	},
	{
		name:  "experiment",
		short: "Publish, list and end experiments",
		check: checker(ranking.ParseExperiment, func(e *ranking.Experiment) string { return e.Name }),
	},
	{
		name:  "flow",
		short: "Declare, list and withdraw latency flows",
		check: checker(flow.Parse, func(f *flow.Flow) string { return f.Name }),
	},
}

// checker makes a check of the parser that the server uses too.
func checker[T any](parse func(name string, document []byte) (T, error), nameOf func(T) string) documentCheck {
	return func(document []byte) (string, error) {
		parsed, err := parse("", document)
		if err != nil {
			return "", err
		}
		return nameOf(parsed), nil
	}
}

// documents are the commands for one kind, and the values of their flags.
type documents struct {
	kind   documentKind
	client client.Client
	asJSON bool
}

func (k documentKind) command() *cobra.Command {
	d := &documents{kind: k}
	example := "  tideline " + k.name
	cmd := &cobra.Command{Use: k.name, Short: k.short, Example: example + " put home.yaml\n" + example + " list"}
	cmd.AddCommand(
		&cobra.Command{
			Use:     "put FILE",
			Short:   "Validate a file and publish it to every node",
			Example: example + " put home.yaml",
			Args:    cobra.ExactArgs(1),
			RunE:    d.put,
		},
		&cobra.Command{
			Use:     "check FILE",
			Short:   "Validate a file, with no server",
			Example: example + " check home.yaml",
			Args:    cobra.ExactArgs(1),
			RunE:    d.check,
		},
		&cobra.Command{
			Use:     "list",
			Short:   "List those in force",
			Example: example + " list",
			Args:    cobra.ExactArgs(0),
			RunE:    d.list,
		},
		&cobra.Command{
			Use:     "show NAME",
			Short:   "Print one, in a form that put reads",
			Example: example + " show home > home.json",
			Args:    cobra.ExactArgs(1),
			RunE:    d.show,
		},
		&cobra.Command{
			Use:     "delete NAME",
			Short:   "Withdraw one",
			Example: example + " delete home",
			Args:    cobra.ExactArgs(1),
			RunE:    d.delete,
		},
	)
	for _, sub := range cmd.Commands() {
		addClientFlags(sub, &d.client, &d.asJSON)
	}
	return cmd
}

// plural names the kind in its routes, and in the answer that lists it.
func (d *documents) plural() string { return d.kind.name + "s" }

func (d *documents) path(name string) string { return "/v1/" + d.plural() + "/" + url.PathEscape(name) }

func (d *documents) read(path string) (name string, document []byte, err error) {
	document, err = os.ReadFile(path)
	if err != nil {
		return "", nil, err
	}
	name, err = d.kind.check(document)
	if err != nil {
		return "", nil, fmt.Errorf("%s: %w", path, err)
	}
	return name, document, nil
}

func (d *documents) report(cmd *cobra.Command, name, outcome string) error {
	if d.asJSON {
		return printJSON(cmd.OutOrStdout(), map[string]string{d.kind.name: name, "outcome": outcome})
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "The %s %s is %s.\n", d.kind.name, printable(name), outcome)
	return err
}

func (d *documents) check(cmd *cobra.Command, args []string) error {
	name, _, err := d.read(args[0])
	if err != nil {
		return err
	}
	return d.report(cmd, name, "valid")
}

func (d *documents) put(cmd *cobra.Command, args []string) error {
	name, document, err := d.read(args[0])
	if err != nil {
		return err
	}
	if err := d.client.Do(cmd.Context(), http.MethodPut, d.path(name), document, nil); err != nil {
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
	path := "/v1/" + d.plural()
	return fetchAndPrint(cmd, &d.client, d.asJSON, http.MethodGet, path, &lists, func(table *tabwriter.Writer) {
		for _, document := range lists[d.plural()] {
			fmt.Fprintf(table, "%s\t%s\n", document.Name, printable(document.Description))
		}
	})
}
