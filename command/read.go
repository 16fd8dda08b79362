package command

func readCommand(f family) command {
	c := f.command("read", "Show one %s", "NAME", "")
	c.details = "Durations are in seconds. Secrets are never shown."
	c.setup = f.typed(func(in *invocation, f family) error {
		t, err := f.existing(in)
		if err != nil {
			return err
		}
		answer, err := in.client.Get(in.ctx, t.path, nil)
		if err != nil {
			return describeNotFound(err, t.path)
		}
		return in.showFields(answer)
	})
	return c
}
