package e2e

import (
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// productSource returns all the Go code that goes into the binary, and a little more.
func productSource(t *testing.T) string {
	var source strings.Builder
	must(t, fs.WalkDir(checkout, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && slices.Contains([]string{".cache", ".git", "bench"}, path) {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			source.WriteString(readPage(t, path))
		}
		return nil
	}))
	return source.String()
}

func TestAlertsAndDashboardNameOnlyMetricsThatExist(t *testing.T) {
	source := productSource(t)
	seriesName := regexp.MustCompile(`tideline_\w+`)
	histogramSuffix := regexp.MustCompile(`_(bucket|count|sum)$`)
	for _, path := range []string{"deploy/alerts.yml", "deploy/dashboard.json"} {
		for _, series := range seriesName.FindAllString(readPage(t, path), -1) {
			metric := histogramSuffix.ReplaceAllString(series, "")
			if !strings.Contains(source, `"`+metric+`"`) {
				t.Errorf("%s: there is no metric %s", path, series)
			}
		}
	}
}
