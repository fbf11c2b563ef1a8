from celery import Celery


def celery_in(folder, outbox=None):
    """Its broker and its results are files in `folder`."""
    places = ("data_folder_in", "data_folder_out", "control_folder")
    app = Celery(broker="filesystem://", backend=f"file://{folder}", set_as_current=False)
    options = dict.fromkeys(places, f"{folder}/queue") | {"polling_interval": 0.01}
    options["data_folder_out"] = outbox or options["data_folder_in"]
    app.conf.broker_transport_options = options
    return app
