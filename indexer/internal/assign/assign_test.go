package assign

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

func TestRangesAreEvenAndStayWithTheData(t *testing.T) {
	for holds, want := range map[string]string{
		"a= b= c=":                         "a=0-239 b=240-479 c=480-719",
		"a=360-719 b=0-359":                "b=0-359 a=360-719",
		"a=0-359 b=360-719 c=":             "a=0-239 c=240-479 b=480-719",
		"a=0-239 b=480-719":                "a=0-359 b=360-719",
		"a=0-719 b=360-719":                "a=0-359 b=360-719",
		"a=0-102 b= c= d= e= f= g=617-719": "a=0-101 b=102-204 c=205-307 d=308-410 e=411-513 f=514-616 g=617-719",
	} {
		var claims []claim
		for field := range strings.FieldsSeq(holds) {
			name, partitions, _ := strings.Cut(field, "=")
			var set entity.PartitionSet
			if err := set.UnmarshalText([]byte(partitions)); err != nil {
				t.Fatal(err)
			}
			claims = append(claims, claim{name: name, holds: set})
		}
		var got []string
		for place, c := range arrange(claims) {
			got = append(got, fmt.Sprint(c.name, "=", share(place, len(claims))))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %s, want %s", holds, got, want)
		}
	}
}
