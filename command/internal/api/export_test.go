package api

// RouteName is a row of the table of routes.
type RouteName struct{ Method, Path string }

// RouteNames lists the table of routes.
func RouteNames() (names []RouteName) {
	for _, r := range routes() {
		names = append(names, RouteName{r.method, r.path})
	}
	return names
}

// ParseBody is parseBody.
var ParseBody = parseBody
