package main

import (
	"errors"
	"regexp"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// takeDays lets every duration flag of a command, and of those under it, take days and weeks, as in 90d or 1w12h.
func takeDays(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Value.Type() != "duration" {
			return
		}
		f.Value = withDays{f.Value}
		// pflag doesn't know this type, and so leaves a zero default out of the help only if it is spelt "0".
		if f.DefValue == "0s" {
			f.DefValue = "0"
		}
	})
	for _, sub := range cmd.Commands() {
		takeDays(sub)
	}
}

// withDays is a duration flag that knows two more units than Go does.
type withDays struct{ pflag.Value }

var daysOrWeeks = regexp.MustCompile(`[0-9.]+[dw]`)

func (d withDays) Set(text string) error {
	inHours := daysOrWeeks.ReplaceAllStringFunc(text, func(term string) string {
		number := term[:len(term)-1]
		unit := term[len(term)-1]
		days, err := strconv.ParseFloat(number, 64)
		if err != nil {
			return term
		}
		if unit == 'w' {
			days *= 7
		}
		return strconv.FormatFloat(days*24, 'f', -1, 64) + "h"
	})
	if _, err := time.ParseDuration(inHours); err != nil {
		return errors.New("want a duration such as 30s, 12h or 90d")
	}
	return d.Value.Set(inHours)
}
