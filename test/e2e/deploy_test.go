package e2e

import (
	"io/fs"
	"regexp"
	"strings"
	"testing"
)

func TestAlertsAndDashboardNameOnlyMetricsThatExist(t *testing.T) {
	var source strings.Builder
	must(t, fs.WalkDir(checkout, ".", func(path string, entry fs.DirEntry, err error) error {
		if (path == ".cache" || path == ".git") && entry.IsDir() {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") && !strings.HasPrefix(path, "bench/") {
			text, err := fs.ReadFile(checkout, path)
			source.Write(text)
			return err
		}
		return err
	}))
	for _, path := range []string{"deploy/alerts.yml", "deploy/dashboard.json"} {
		for _, name := range regexp.MustCompile(`tideline_\w+`).FindAllString(readPage(t, path), -1) {
			if !strings.Contains(source.String(), `"`+regexp.MustCompile(`_(bucket|count|sum)$`).ReplaceAllString(name, "")+`"`) {
				t.Errorf("%s: there is no metric %s", path, name)
			}
		}
	}
}
