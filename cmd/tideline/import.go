package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/importer"
)

func importCommand() *cobra.Command {
	var (
		im      = importer.Importer{Client: new(client.Client), Now: time.Now}
		mapping []string
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "import activities|follows|features FILE…",
		Short: "Load CSV or JSON Lines files, gzipped or not",
		Long: "Load CSV or JSON Lines files, gzipped or not. The file - is standard input.\n\n" +
			"It returns once all is readable. Refused rows are listed, the rest are loaded, and the exit status is then 3.",
		Example: "  tideline import follows follows.csv\n  tideline import activities events.csv.gz --map time=created_at,verb=kind",
		Args:    cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			i := slices.IndexFunc(importer.Kinds, func(k importer.Kind) bool { return k.Name == args[0] })
			if i < 0 {
				return usageError("can't import %q; the first argument is activities, follows or features", args[0])
			}
			im.Kind = importer.Kinds[i]
			if im.Mapping, err = im.Kind.ParseMapping(mapping); err != nil {
				return usageError("%w", err)
			}
			return runImport(cmd, &im, args[1:], asJSON)
		},
	}
	addClientFlags(cmd, im.Client, &asJSON)
	cmd.Flags().StringSliceVar(&mapping, "map", nil, "`field=column,…` for fields whose column has another name")
	return cmd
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
	if err != nil && im.Counts.Read > 0 {
		return fmt.Errorf("%w (stopped after %d rows; to import them again adds nothing)", err, im.Counts.Read)
	} else if err != nil {
		return err
	}
	if err := im.Client.Sync(cmd.Context()); err != nil {
		return err
	}
	if asJSON {
		err = printJSON(cmd.OutOrStdout(), im.Counts)
	} else {
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%d rows read, %d refused\n", im.Counts.Read, im.Counts.Refused)
	}
	if err == nil && im.Counts.Refused > 0 {
		return exitError{fmt.Errorf("%d of %d rows were refused", im.Counts.Refused, im.Counts.Read), exitRefused}
	}
	return err
}

func importFile(ctx context.Context, im *importer.Importer, path string) error {
	file, total := os.Stdin, int64(-1)
	if path == "-" {
		path = "standard input"
	} else {
		var err error
		if file, err = os.Open(path); err != nil {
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
	im.Refused = func(name string, line int, reason error) {
		_ = bar.Clear()
		fmt.Fprintln(os.Stderr, printable(fmt.Sprintf("%s line %d: %v", name, line, reason)))
	}
	return im.Load(ctx, path, new(progressbar.NewReader(file, bar)))
}
