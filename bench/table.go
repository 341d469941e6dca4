package main

import (
	"fmt"
	"strings"
	"time"
)

// table starts a table, whose rows follow as they are measured.
func table(title string, columns ...any) {
	fmt.Printf("\n### %s\n\n", title)
	row(columns...)
	fmt.Println("|" + strings.Repeat("---|", len(columns)))
}

func row(values ...any) {
	for _, value := range values {
		fmt.Printf("| %v ", value)
	}
	fmt.Println("|")
}

func ratio(a, b float64) string     { return fmt.Sprintf("%.2f×", a/b) }
func perSecond(rate float64) string { return fmt.Sprintf("%.0f/s", rate) }
func megabytes(bytes int64) string  { return fmt.Sprintf("%.0f MB", float64(bytes)/1e6) }
func millis(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }

func percent(got int64, want int) string {
	return fmt.Sprintf("%.1f%%", 100*float64(got)/float64(want))
}
