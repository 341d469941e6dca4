package main

import (
	"testing"
	"time"

	"github.com/spf13/cobra"
)

func TestDurationFlagsTakeDaysAndWeeks(t *testing.T) {
	root := new(cobra.Command)
	sub := new(cobra.Command)
	root.AddCommand(sub)
	got := sub.Flags().Duration("retention", 0, "")
	takeDays(root)

	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"90d":     90 * day,
		"2w":      14 * day,
		"1.5d":    36 * time.Hour,
		"1w1d12h": 8*day + 12*time.Hour,
		"2160h":   90 * day,
		"250ms":   250 * time.Millisecond,
		"0":       0,
		"-1d":     -day,
	} {
		if err := sub.Flags().Set("retention", text); err != nil || *got != want {
			t.Errorf("%s gives %v (%v), want %v", text, *got, err, want)
		}
	}
	for _, text := range []string{"", "d", "90", "90days", "1.2.3d", "999999999d"} {
		if err := sub.Flags().Set("retention", text); err == nil {
			t.Errorf("%q was taken as %v", text, *got)
		}
	}
}
