package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // --timezone must work where the system has no zones.

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/cmd/tideline/internal/importer"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// standardInput stands for it in place of a file's path.
const standardInput = "-"

// An importRun is one run of the command import.
type importRun struct {
	client  client.Client
	asJSON  bool
	dryRun  bool
	mapping []string
	options importer.Options
}

func importCommand() *cobra.Command {
	r := new(importRun)
	cmd := &cobra.Command{
		Use:   "import " + strings.Join(importer.KindNames(), "|") + " FILE…",
		Short: "Load CSV, JSON, JSON Lines or Avro container files, gzipped or not",
		Long: "Load CSV, JSON, JSON Lines or Avro container files, gzipped or not. The file - is standard input.\n\n" +
			"It returns once all is readable. " +
			"Refused rows are listed, the rest are loaded, and the exit status is then 3.",
		Example: "  tideline import follows follows.csv\n" +
			"  tideline import activities events.csv.gz --map time=created_at,verb=kind --dry-run",
		Args:              cobra.MinimumNArgs(2),
		ValidArgsFunction: completeImport,
		RunE:              func(cmd *cobra.Command, args []string) error { return r.run(cmd, args[0], args[1:]) },
	}
	addClientFlags(cmd, &r.client, &r.asJSON)
	cmd.Flags().StringSliceVar(&r.mapping, "map", nil, "`field=column,…` for fields whose column has another name")
	cmd.Flags().BoolVar(&r.dryRun, "dry-run", false, "show how the files would be read, and load nothing")
	addFileOptions(cmd.Flags(), &r.options)
	return cmd
}

func completeImport(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return importer.KindNames(), cobra.ShellCompDirectiveNoFileComp
	}
	return nil, cobra.ShellCompDirectiveDefault
}

func addFileOptions(flags *pflag.FlagSet, o *importer.Options) {
	flags.StringSliceVar(&o.Columns, "columns", nil, "`name,…` of the columns of a table that has no header")
	flags.StringSliceVar(&o.Ignore, "ignore", nil, "`name,…` of columns to leave out")
	flags.StringVar(&o.Encoding, "encoding", "",
		"`name` such as shift_jis (default: UTF-8, UTF-16 or Windows-1252, as found)")
	flags.Func("delimiter", "`character` between a table's cells, or tab or space (default: as found)",
		delimiterFlag(&o.Delimiter))
	flags.Func("timezone", "`zone` of times that name none, such as Europe/Berlin or +02:00 (default: UTC)",
		zoneFlag(&o.Zone))
	flags.Func("date-order", "`order` of a date such as 03/04/2025: dmy, mdy or ymd",
		choiceFlag(&o.DateOrder, importer.DateOrders()...))
	flags.Func("time-numbers", "`kind` of a time that is a number: unix or excel",
		choiceFlag(&o.TimeNumbers, importer.UnixTimes, importer.ExcelDays))
	flags.Func("decimal-mark", "`mark` in a feature such as 1,234: . or ,",
		choiceFlag(&o.DecimalMark, ".", ","))
}

func delimiterFlag(into *rune) func(string) error {
	return func(text string) error {
		text = strings.NewReplacer("tab", "\t", `\t`, "\t", "space", " ").Replace(text)
		characters := []rune(text)
		const unfit = "\"\r\n\uFFFD" // Package csv refuses these.
		if len(characters) != 1 || strings.ContainsRune(unfit, characters[0]) {
			return errors.New("want one character, tab or space")
		}
		*into = characters[0]
		return nil
	}
}

func zoneFlag(into **time.Location) func(string) error {
	return func(text string) (err error) {
		if t, err := time.Parse("-07:00", text); err == nil {
			_, offset := t.Zone()
			*into = time.FixedZone(text, offset)
			return nil
		}
		*into, err = time.LoadLocation(text)
		return err
	}
}

func choiceFlag(into *string, choices ...string) func(string) error {
	return func(text string) error {
		*into = strings.ToLower(text)
		if !slices.Contains(choices, *into) {
			return fmt.Errorf("want one of %q", choices)
		}
		return nil
	}
}

func (r *importRun) run(cmd *cobra.Command, kindName string, paths []string) error {
	im, err := r.newImporter(kindName)
	if err != nil {
		return err
	}
	if err := importFiles(cmd.Context(), im, paths); err != nil {
		return err
	}
	if im.IsDryRun() {
		err = r.printDryRun(cmd.OutOrStdout(), im)
	} else {
		err = r.syncAndPrint(cmd, im)
	}
	if err != nil {
		return err
	}
	if im.Counts.Refused > 0 {
		return refusedError("%d of %d rows were refused", im.Counts.Refused, im.Counts.Read)
	}
	return nil
}

// refusedError is the error of a command that has done its work, but has refused some records.
func refusedError(format string, args ...any) error {
	return exitError{fmt.Errorf(format, args...), exitRefused}
}

func (r *importRun) newImporter(kindName string) (*importer.Importer, error) {
	kind, ok := importer.KindNamed(kindName)
	if !ok {
		names := importer.KindNames()
		last := len(names) - 1
		choices := strings.Join(names[:last], ", ") + " or " + names[last]
		return nil, usageError("can't import %q; the first argument is %s", kindName, choices)
	}
	mapping, err := kind.ParseMapping(r.mapping)
	if err != nil {
		return nil, usageError("%w", err)
	}
	im := &importer.Importer{Kind: kind, Options: r.options, Now: time.Now}
	im.Options.Mapping = mapping
	if !r.dryRun {
		im.Client = &r.client
	}
	return im, nil
}

func importFiles(ctx context.Context, im *importer.Importer, paths []string) error {
	// A mistyped name should show before the files in front of it are loaded.
	for _, path := range paths {
		if _, err := os.Stat(path); err != nil && path != standardInput {
			return err
		}
	}
	for _, path := range paths {
		err := importPath(ctx, im, path)
		if err != nil && im.Counts.Read > 0 && !im.IsDryRun() {
			return fmt.Errorf("%w (stopped after %d rows; to import them again adds nothing)", err, im.Counts.Read)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func importPath(ctx context.Context, im *importer.Importer, path string) error {
	if path == standardInput {
		return importFile(ctx, im, "standard input", os.Stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return importFile(ctx, im, path, file)
}

func importFile(ctx context.Context, im *importer.Importer, name string, file *os.File) error {
	// The bar only decorates: neither its errors nor a file that grows under it may stop an import.
	bar := newProgressBar(name, file)
	defer func() { _ = bar.Clear() }()
	im.Refused = func(place string, reason error) {
		_ = bar.Clear()
		fmt.Fprintln(os.Stderr, printable(fmt.Sprintf("%s: %v", place, reason)))
	}
	counted := progressbar.NewReader(file, bar)
	return im.Load(ctx, name, &counted)
}

// newProgressBar returns a bar that shows only on a terminal.
func newProgressBar(name string, file *os.File) *progressbar.ProgressBar {
	size := int64(-1) // The bar is then a spinner.
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		size = info.Size()
	}
	screen := io.Discard
	if term.IsTerminal(int(os.Stderr.Fd())) {
		screen = os.Stderr
	}
	return progressbar.NewOptions64(size,
		progressbar.OptionSetWriter(screen),
		progressbar.OptionSetDescription(printable(filepath.Base(name))),
		progressbar.OptionShowBytes(true),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
		progressbar.OptionSetSpinnerChangeInterval(0))
}

// syncAndPrint waits until all that was loaded is readable, and then says so.
func (r *importRun) syncAndPrint(cmd *cobra.Command, im *importer.Importer) error {
	if err := r.client.Sync(cmd.Context()); err != nil {
		return err
	}
	for _, report := range im.Reports {
		name := printable(report.File)
		if report.Empty() {
			cmd.PrintErrln(name, "is empty.")
		}
		if report.GuessedEncoding() {
			cmd.PrintErrln(name, "is not UTF-8, and was read as Windows-1252; --encoding names another.")
		}
	}
	if r.asJSON {
		return printJSON(cmd.OutOrStdout(), im.Counts)
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%d rows read, %d refused\n", im.Counts.Read, im.Counts.Refused)
	return err
}

func (r *importRun) printDryRun(out io.Writer, im *importer.Importer) error {
	if r.asJSON {
		return printJSON(out, map[string]any{"read": im.Counts.Read, "refused": im.Counts.Refused, "files": im.Reports})
	}
	for _, report := range im.Reports {
		fmt.Fprintln(out, printable(report.File+": "+strings.Join(report.ReadAs, ", ")))
		for _, column := range report.Columns {
			fmt.Fprintln(out, " ", printable(column))
		}
		for _, sample := range report.Samples {
			text, _ := validate.Marshal(sample) // It was parsed from JSON.
			fmt.Fprintln(out, printable(string(text)))
		}
	}
	_, err := fmt.Fprintf(out, "%d rows read, %d refused; nothing was loaded\n", im.Counts.Read, im.Counts.Refused)
	return err
}
