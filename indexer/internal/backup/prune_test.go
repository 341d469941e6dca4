package backup

import (
	"bytes"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"gocloud.dev/blob"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// holds unpacks every file, whether or not a manifest names it, and looks for a text.
func (fx *fixture) holds(text string) (found bool) {
	ctx := fx.t.Context()
	must(0, fx.repo.bucket.each(ctx, "partitions/", func(object *blob.ListObject) error {
		unpacked := must(zstd.NewReader(bytes.NewReader(must(fx.repo.bucket.blobs.ReadAll(ctx, object.Key)))))
		defer unpacked.Close()
		found = found || bytes.Contains(must(io.ReadAll(unpacked)), []byte(text))
		return nil
	}))
	return found
}

func TestDeletedTextLeavesTheBackupsAfterTwiceAsManyAsAreKept(t *testing.T) {
	for _, keep := range []int{2, 5} {
		for _, quiet := range []bool{true, false} {
			t.Run(fmt.Sprintf("keep %d, quiet %v", keep, quiet), func(t *testing.T) {
				fx := newFixture(t, t.TempDir())
				fx.keep = keep
				// This backup stays, since no later one has bob's partition.
				fx.backUp(entity.Everywhere, "gone")
				fx.apply("ann", 7, 8, change.Deleted)
				if !fx.holds(textOf("ann", 7)) {
					t.Fatal("the search does not find text that is there")
				}
				fulls := 0
				for i := range 2 * keep {
					if !quiet {
						fx.apply("ann", 500+i, 501+i, change.Filed)
					}
					m := fx.backUp(entity.Set{entity.Named("ann")}.Partitions(), "n")
					must(0, fx.repo.Prune(t.Context(), keep, time.Now()))
					if m.Wrote(m.Partitions[entity.Named("ann").Partition].Full) {
						fulls++
					}
				}
				if fx.holds(textOf("ann", 7)) || fulls != 1 {
					t.Errorf("after %d full copies, the text is there: %v", fulls, fx.holds(textOf("ann", 7)))
				}
				fx.expectRestored(contents(fx.ix), always)
			})
		}
	}
}
