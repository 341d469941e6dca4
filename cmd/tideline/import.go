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
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

func importCommand() *cobra.Command {
	var (
		im             = importer.Importer{Client: new(client.Client), Now: time.Now}
		mapping        []string
		asJSON, dryRun bool
	)
	cmd := &cobra.Command{
		Use:   "import activities|follows|features|presence FILE…",
		Short: "Load CSV, JSON, JSON Lines or Avro container files, gzipped or not",
		Long: "Load CSV, JSON, JSON Lines or Avro container files, gzipped or not. The file - is standard input.\n\n" +
			"It returns once all is readable. Refused rows are listed, the rest are loaded, and the exit status is then 3.",
		Example: "  tideline import follows follows.csv\n  tideline import activities events.csv.gz --map time=created_at,verb=kind --dry-run",
		Args:    cobra.MinimumNArgs(2),
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 0 {
				return append(slices.Clone(kafka.FeedInputs), "presence"), cobra.ShellCompDirectiveNoFileComp
			}
			return nil, cobra.ShellCompDirectiveDefault
		},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			i := slices.IndexFunc(importer.Kinds, func(k importer.Kind) bool { return k.Name == args[0] })
			if i < 0 {
				return usageError("can't import %q; the first argument is activities, follows, features or presence", args[0])
			}
			im.Kind = importer.Kinds[i]
			if dryRun {
				im.Client = nil
			}
			im.Mapping, err = im.Kind.ParseMapping(mapping)
			if err != nil {
				return usageError("%w", err)
			}
			return runImport(cmd, &im, args[1:], asJSON)
		},
	}
	addClientFlags(cmd, im.Client, &asJSON)
	cmd.Flags().StringSliceVar(&mapping, "map", nil, "`field=column,…` for fields whose column has another name")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show how the files would be read, and load nothing")
	addFileOptions(cmd.Flags(), &im.Options)
	return cmd
}

func addFileOptions(flags *pflag.FlagSet, o *importer.Options) {
	flags.StringSliceVar(&o.Columns, "columns", nil, "`name,…` of the columns of a table that has no header")
	flags.StringSliceVar(&o.Ignore, "ignore", nil, "`name,…` of columns to leave out")
	flags.StringVar(&o.Encoding, "encoding", "", "`name` such as shift_jis (default: UTF-8, UTF-16 or Windows-1252, as found)")
	flags.Func("delimiter", "`character` between a table's cells, or tab or space (default: as found)", func(s string) error {
		runes := []rune(strings.NewReplacer("tab", "\t", `\t`, "\t", "space", " ").Replace(s))
		if len(runes) != 1 || strings.ContainsRune("\"\r\n\uFFFD", runes[0]) {
			return errors.New("want one character, tab or space")
		}
		o.Delimiter = runes[0]
		return nil
	})
	flags.Func("timezone", "`zone` of times that name none, such as Europe/Berlin or +02:00 (default: UTC)", func(s string) (err error) {
		if offset, notOne := time.Parse("-07:00", s); notOne == nil {
			_, seconds := offset.Zone()
			o.Zone = time.FixedZone(s, seconds)
		} else {
			o.Zone, err = time.LoadLocation(s)
		}
		return err
	})
	flags.Func("date-order", "`order` of a date such as 03/04/2025: dmy, mdy or ymd", oneOf(&o.DateOrder, "dmy", "mdy", "ymd"))
	flags.Func("time-numbers", "`kind` of a time that is a number: unix or excel", oneOf(&o.Numbers, "unix", "excel"))
	flags.Func("decimal-mark", "`mark` in a feature such as 1,234: . or ,", oneOf(&o.DecimalMark, ".", ","))
}

func oneOf(into *string, choices ...string) func(string) error {
	return func(s string) error {
		*into = strings.ToLower(s)
		if !slices.Contains(choices, *into) {
			return fmt.Errorf("want one of %q", choices)
		}
		return nil
	}
}

func runImport(cmd *cobra.Command, im *importer.Importer, paths []string, asJSON bool) (err error) {
	// A mistyped name should show before the files in front of it are loaded.
	for _, path := range paths {
		if _, err := os.Stat(path); err != nil && path != "-" {
			return err
		}
	}
	for _, path := range paths {
		if err == nil {
			err = importFile(cmd.Context(), im, path)
		}
	}
	if err != nil && im.Counts.Read > 0 && im.Client != nil {
		return fmt.Errorf("%w (stopped after %d rows; to import them again adds nothing)", err, im.Counts.Read)
	} else if err != nil {
		return err
	}
	if im.Client == nil {
		err = printReadings(cmd.OutOrStdout(), im, asJSON)
	} else if err = im.Client.Sync(cmd.Context()); err == nil {
		err = printCounts(cmd, im, asJSON)
	}
	if err == nil && im.Counts.Refused > 0 {
		return exitError{fmt.Errorf("%d of %d rows were refused", im.Counts.Refused, im.Counts.Read), exitRefused}
	}
	return err
}

func printCounts(cmd *cobra.Command, im *importer.Importer, asJSON bool) error {
	for _, r := range im.Readings {
		if r.Empty() {
			cmd.PrintErrln(printable(r.File), "is empty.")
		}
		if r.Guessed() {
			cmd.PrintErrln(printable(r.File), "is not UTF-8, and was read as Windows-1252; --encoding names another.")
		}
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), im.Counts)
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%d rows read, %d refused\n", im.Counts.Read, im.Counts.Refused)
	return err
}

func printReadings(out io.Writer, im *importer.Importer, asJSON bool) error {
	if asJSON {
		return printJSON(out, map[string]any{"read": im.Counts.Read, "refused": im.Counts.Refused, "files": im.Readings})
	}
	for _, r := range im.Readings {
		fmt.Fprintln(out, printable(r.File+": "+strings.Join(r.Traits, ", ")))
		for _, column := range r.Columns {
			fmt.Fprintln(out, " ", printable(column))
		}
		for _, sample := range r.Samples {
			text, _ := validate.Marshal(sample) // It was parsed from JSON.
			fmt.Fprintln(out, printable(string(text)))
		}
	}
	_, err := fmt.Fprintf(out, "%d rows read, %d refused; nothing was loaded\n", im.Counts.Read, im.Counts.Refused)
	return err
}

func importFile(ctx context.Context, im *importer.Importer, path string) error {
	file := os.Stdin
	total := int64(-1)
	if path == "-" {
		path = "standard input"
	} else {
		var err error
		file, err = os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		total = info.Size()
	}
	screen := io.Discard
	if term.IsTerminal(int(os.Stderr.Fd())) {
		screen = os.Stderr
	}
	bar := progressbar.NewOptions64(total, progressbar.OptionSetWriter(screen), progressbar.OptionSetDescription(printable(filepath.Base(path))),
		progressbar.OptionShowBytes(true), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(),
		progressbar.OptionSetSpinnerChangeInterval(0))
	// The bar only decorates: neither its errors nor a file that grows under it may stop an import.
	defer func() { _ = bar.Clear() }()
	im.Refused = func(place string, reason error) {
		_ = bar.Clear()
		fmt.Fprintln(os.Stderr, printable(fmt.Sprintf("%s: %v", place, reason)))
	}
	return im.Load(ctx, path, new(progressbar.NewReader(file, bar)))
}
